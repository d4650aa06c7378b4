"""`pytest -p ptxsim.plugin` runs lambertloss's Triton tests on the emulator instead of Triton's interpreter.

Warps and blocks are shuffled, fresh memory is poisoned, and each access must lie within its own view.
"""

from collections.abc import Iterator

import pytest
import torch
import triton

import ptxsim
from ptxsim.project import lambertloss_device

triton.knobs.runtime.interpret = False  # also in the environment, where conftest.py then leaves it


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--ptx-capability", type=int, default=80)
    parser.addoption("--ptx-seed", type=int, default=2, help="order of warps and blocks: 0 natural, 1 reversed")


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if item.name == "test_a_named_backend_that_cannot_run_raises":
            item.add_marker(pytest.mark.skip(reason="with ptxsim, Triton does run on CPU tensors"))


@pytest.fixture(autouse=True)
def emulated_gpu(pytestconfig: pytest.Config) -> Iterator[ptxsim.Device]:
    given = pytestconfig.option
    torch.use_deterministic_algorithms(True)  # which fills `torch.empty` with NaN, or the largest integer
    with lambertloss_device(given.ptx_capability, seed=given.ptx_seed, tight=True) as gpu:
        yield gpu
    torch.use_deterministic_algorithms(False)
