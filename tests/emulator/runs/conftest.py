"""A scheduler process that the tests of one module share."""

import pytest

from emulator.runs.own_scheduler import own_scheduler


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with own_scheduler(f"--socket={tmp_path_factory.mktemp('server')}/s") as child:
        yield child
