import pytest

from scheduler.solver import lower_bound
from scheduler.solver.late_bound import late_bound


@pytest.fixture(autouse=True)
def _short_late_bounds(monkeypatch):
    """Solve the bound for late feedback with a delay of at most 4. Longer ones take seconds, and no test reads them."""
    monkeypatch.setattr(
        lower_bound, "late_bound", lambda *arguments: late_bound(*arguments[:-1], min(arguments[-1], 4))
    )
