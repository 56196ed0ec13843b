import subprocess

import pytest

from tests.compatibility.trees import HERE, RELEASES, Tree

ROOT = HERE.parents[1]


@pytest.fixture(scope="session")
def today():
    with Tree(ROOT).serving() as tree:
        yield tree


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone that has the release, commit {request.param}")
    root = tmp_path_factory.mktemp("release")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=root, check=True)
    with Tree(root, request.param).serving() as tree:
        yield tree
