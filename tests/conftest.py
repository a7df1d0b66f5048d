import json
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests run side by side, and BLAS threads on small arrays only get in their way."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def outside():
    """The folder with the paper's images (data/) and other software's files (files/)."""
    folder = os.environ.get("THOSVD_TEST_DATA")
    if not folder:
        pytest.skip("set THOSVD_TEST_DATA to the folder that holds data/ and files/")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def reference(outside):
    return json.loads((outside / "data/reference.json").read_text())
