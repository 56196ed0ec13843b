import doctest
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_machine_repair_example_runs_and_swim_nears_the_bound(tmp_path):
    script = ROOT / "examples" / "machine_repair.py"
    result = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("precise division holds") == 2
    rows = [[float(cell.rstrip("%")) for cell in line.split()] for line in result.stdout.splitlines()[-3:]]
    for _, bound, swim, *_, worst_first, _ in rows:
        # The bound is on the mean, and a run of 2,000 slots can fall a little below it.
        assert 0.96 * bound < swim < worst_first
    gaps = [row[3] for row in rows]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] < 4


def test_the_manuals_samples_print_what_it_says():
    result = doctest.testfile(str(ROOT / "docs" / "framework.md"), module_relative=False, encoding="utf-8")
    assert result.attempted > 0
    assert result.failed == 0
