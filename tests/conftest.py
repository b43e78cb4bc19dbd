import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture(scope="session")
def real_data():
    """The folder of outside imagery. Tests that ask for it skip where there is none."""
    folder = os.environ.get("XCD_TEST_DATA")
    if not folder:
        pytest.skip("XCD_TEST_DATA is not set")
    return Path(folder)
