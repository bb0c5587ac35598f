import os
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["command_fixtures"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    folder = os.environ.get("MMFILTER_DATA")
    if not folder:
        pytest.skip("MMFILTER_DATA does not name the folder of recordings (see docs/benchmarks/recordings.md)")
    return Path(folder).resolve()
