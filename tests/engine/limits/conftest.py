import os

import pytest


@pytest.fixture
def seed():
    return int(os.environ.get("SWIM_TEST_SEED", "0"))
