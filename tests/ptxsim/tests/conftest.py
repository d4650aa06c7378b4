import ptxsim
import pytest
import torch


@pytest.fixture(params=[80, 90])
def gpu(request):
    torch.manual_seed(0)
    with ptxsim.device(request.param, seed=2) as device:
        yield device
