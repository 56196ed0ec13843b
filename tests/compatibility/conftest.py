import subprocess

import pytest

from tests.compatibility.trees import HERE, RELEASE, Tree

ROOT = HERE.parents[1]


@pytest.fixture(scope="session")
def today():
    with Tree(ROOT).serving() as tree:
        yield tree


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone that has the release, commit {RELEASE}")
    root = tmp_path_factory.mktemp("release")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=root, check=True)
    with Tree(root).serving() as tree:
        yield tree
