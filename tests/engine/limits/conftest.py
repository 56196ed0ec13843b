import os

import pytest


@pytest.fixture
def seed():
    """The seed of a test's random field. SWIM_TEST_SEED changes it."""
    return int(os.environ.get("SWIM_TEST_SEED", "0"))
