import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import scheduler
from scheduler.jit.kernel_cache import source_digest
from scheduler.service.native.warmup import _on_roomy_stack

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


def run_kernel(cache, **options):
    """The files that it leaves, with when each was written."""
    program = "from scheduler.solver.subproblem import new_ladder; assert len(new_ladder(2)) == 3"
    subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"NUMBA_CACHE_DIR": str(cache)}, check=True, **options
    )
    return {file: file.stat().st_mtime_ns for file in cache.rglob("*.nb?")}


@pytest.mark.parametrize("suffix", [pytest.param(".nbi", marks=pytest.mark.slow), ".nbc"])
def test_a_damaged_file_is_compiled_again_and_a_whole_one_is_not(tmp_path, suffix):
    written = run_kernel(tmp_path)
    assert run_kernel(tmp_path) == written
    (file,) = (each for each in written if each.suffix == suffix)
    whole = file.read_bytes()
    # Empty; cut after its first pickle; and with a few zeros within.
    for damaged in (b"", whole[:21], whole[:100] + bytes(64) + whole[164:]):
        file.write_bytes(damaged)
        run_kernel(tmp_path)
        assert file.read_bytes() != damaged


def test_kernels_run_where_the_cache_cannot_be_written_to_its_end(tmp_path):
    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    assert not any(file.suffix == ".nbc" for file in run_kernel(tmp_path, preexec_fn=little_room))
    assert any(file.suffix == ".nbc" for file in run_kernel(tmp_path))


def test_calls_on_a_roomy_stack_map_no_memory():
    def descend(depth):
        return depth and descend(depth - 1)

    @_on_roomy_stack
    def recurse():
        for _ in range(1000):
            descend(500)

    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    recurse()
    assert resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before < 500  # some 9,000 on a plain one
