import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import scheduler
from scheduler.jit.kernel_cache import source_digest
from scheduler.service.native.warmup import _with_huge_stack_frame

PACKAGE = Path(scheduler.__file__).parent


def slot_digest(root, edited=None):
    """The digest of the slot function in a copy of the package, after a line is added to the file `edited`."""
    shutil.copytree(PACKAGE, root / "scheduler", ignore=shutil.ignore_patterns("__pycache__"))
    if edited:
        with next((root / "scheduler").rglob(edited)).open("a") as file:
            file.write("EDITED = True\n")
    (module,) = (path for path in root.rglob("*.py") if "def run_slot(" in path.read_text())
    return source_digest(module, root)


@pytest.mark.parametrize(
    "edited",
    [
        "policies/catalog.py",
        "state/limits.py",
        "model/checks.py",
        "estimators/links.py",
        "solver/matching.py",
        "jit/kernel.py",
    ],
)
def test_an_edit_to_anything_compiled_in_gets_another_cache(tmp_path, edited):
    assert slot_digest(tmp_path / "edited", edited) != slot_digest(tmp_path / "plain")


def test_an_edit_elsewhere_keeps_the_cache(tmp_path):
    assert slot_digest(tmp_path / "edited", "terminal.py") == slot_digest(tmp_path / "plain")


def run_kernel(cache, **options):
    """Run a small kernel in a new process. Returns the cache's files, each with the time when it was written."""
    program = "from scheduler.solver.subproblem import new_ladder; assert len(new_ladder(2)) == 3"
    subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"NUMBA_CACHE_DIR": str(cache)}, check=True, **options
    )
    return {file: file.stat().st_mtime_ns for file in cache.rglob("*.nb?")}


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.slow
def test_a_damaged_file_is_compiled_again_and_an_intact_one_is_not(tmp_path, suffix):
    written = run_kernel(tmp_path)
    assert run_kernel(tmp_path) == written
    (file,) = (each for each in written if each.suffix == suffix)
    whole = file.read_bytes()
    # The file is emptied, cut after its first pickle, and overwritten with a few zeros.
    for damaged in (b"", whole[:21], whole[:100] + bytes(64) + whole[164:]):
        file.write_bytes(damaged)
        run_kernel(tmp_path)
        assert file.read_bytes() != damaged


def test_kernels_run_when_a_cache_file_cannot_be_written_in_full(tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    assert not any(file.suffix == ".nbc" for file in run_kernel(tmp_path, preexec_fn=limit_file_size))
    assert any(file.suffix == ".nbc" for file in run_kernel(tmp_path))


def test_deep_calls_on_an_enlarged_stack_map_no_memory():
    def descend(depth):
        if depth:
            descend(depth - 1)

    @_with_huge_stack_frame
    def recurse():
        for _ in range(1000):
            descend(500)

    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    recurse()
    assert resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before < 500  # some 9,000 on a plain one
