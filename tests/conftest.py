import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["native", "torch", "triton"])
def backend(request):
    """Also makes the GPU the default device for the Triton tests, where there is one."""
    with torch.device("cuda" if request.param == "triton" and torch.cuda.is_available() else "cpu"):
        yield request.param


@pytest.fixture(params=["exact", "sampled"])
def gradient(request):
    return request.param


@pytest.fixture(scope="session")
def public_data():
    if "LAMBERTLOSS_TEST_DATA" not in os.environ:
        pytest.skip("set LAMBERTLOSS_TEST_DATA to the folder of public problem files")
    return Path(os.environ["LAMBERTLOSS_TEST_DATA"])
