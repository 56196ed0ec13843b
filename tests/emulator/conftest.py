import pytest

from emulator.statistics import bounds
from scheduler.solver.late_bound import late_bound


@pytest.fixture(autouse=True)
def _short_late_bounds(monkeypatch):
    """Each longer delay would take seconds to solve, and no test here reads its bound."""
    monkeypatch.setattr(bounds, "late_bound", lambda *arguments: late_bound(*arguments[:-1], min(arguments[-1], 4)))
