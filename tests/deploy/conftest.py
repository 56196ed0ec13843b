import shlex
import socket

import pytest

from tests.deploy.processes import run
from tests.deploy.shipped import KERNELS, instructions


@pytest.fixture(scope="session")
def built_kernels():
    """Run the Dockerfile's step that compiles the kernels, into this machine's cache."""
    (step,) = (line for line in instructions("RUN") if "swim-emulator" in line)
    # The rest of the step changes permissions, which a test must not do to this machine's cache.
    _, *command = shlex.split(step.partition("&&")[0])
    run(*command)
    return KERNELS


@pytest.fixture
def unused_address():
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{not_listening.getsockname()[1]}"
