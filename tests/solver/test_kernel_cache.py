import shutil
from pathlib import Path

import pytest

import scheduler
from scheduler.solver.kernel import source_digest

PACKAGE = Path(scheduler.__file__).parent


def slot_digest(root, edited=None):
    shutil.copytree(PACKAGE, root / "scheduler", ignore=shutil.ignore_patterns("__pycache__"))
    if edited:
        with next((root / "scheduler").rglob(edited)).open("a") as file:
            file.write("EDITED = True\n")
    (module,) = (path for path in root.rglob("*.py") if "def run_slot(" in path.read_text())
    return source_digest(module, root)


@pytest.mark.parametrize("edited", ["catalog.py", "limits.py", "checks.py", "links.py", "matching.py", "kernel.py"])
def test_an_edit_to_anything_compiled_in_gets_another_cache(tmp_path, edited):
    assert slot_digest(tmp_path / "edited", edited) != slot_digest(tmp_path / "plain")


def test_an_edit_elsewhere_keeps_the_cache(tmp_path):
    assert slot_digest(tmp_path / "edited", "terminal.py") == slot_digest(tmp_path / "plain")
