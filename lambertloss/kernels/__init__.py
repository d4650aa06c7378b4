"""Three implementations of one interface, and the choice between them."""

import functools
import importlib
import importlib.util
import os
import shlex
import shutil
import sysconfig
import warnings
from pathlib import Path
from typing import cast

import torch
from torch import Tensor

from lambertloss.kernels import native
from lambertloss.kernels.interface import Backend
from lambertloss.kernels.traits import TRAITS

BACKENDS = ("auto", *TRAITS)


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def _launcher_obstacle() -> str | None:
    """Triton compiles a C extension for its first launch."""
    import triton

    if triton.knobs.build.impl:  # the user's own way to build it
        return None
    compilers = shlex.split(os.environ.get("CC", ""))[:1] or ["gcc", "clang"]
    if not any(map(shutil.which, compilers)):
        return f"Triton needs a C compiler, and {' or '.join(compilers)} was not found (install one, or set CC)"
    scheme = sysconfig.get_default_scheme().replace("posix_local", "posix_prefix")  # as Triton does on Debian
    folders = [sysconfig.get_path("include", scheme)]
    folders += (folder for name in ("CPATH", "C_INCLUDE_PATH") for folder in os.environ.get(name, "").split(":"))
    if not any(folder and Path(folder, "Python.h").exists() for folder in folders):
        return f"Triton needs Python.h, which is not in {folders[0]} (install Python's headers, such as python3-dev)"
    return None


def _gpu_obstacle(device: torch.device) -> str | None:
    if torch.version.hip:
        old = torch.__version__ < "2.10.0.dev0"
        return "this ROCm build of torch may refuse float32 sums of 16-bit products (upgrade to 2.10)" if old else None
    major, minor = torch.cuda.get_device_capability(device)
    if major < 8:
        return f"the Triton kernels need compute capability 8.0 or more, and this GPU has {major}.{minor}"
    return None


def _obstacle(name: str, device: torch.device) -> str | None:
    device_type = device.type
    if name == "native" and device_type != "cpu":
        return f"the native kernels run on CPU tensors, and these are on {device_type}"
    if name == "native" and not native.instruction_sets():
        return "lambertloss was installed without a C++ compiler (install GCC or Clang, then reinstall it)"
    if name == "triton" and not _has_triton():
        return "Triton is not installed (pip install triton)"
    if name == "triton" and device_type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        return f"Triton needs GPU tensors, or TRITON_INTERPRET=1, and these are on {device_type}"
    if name == "triton" and device_type == "cuda":
        return _gpu_obstacle(device) or _launcher_obstacle()
    return None


def choose_backend(name: str, device: str) -> str:
    """The back end that will run. One that was named and cannot run raises."""
    if name not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(BACKENDS)}; got {name!r}")
    device_type = torch.device(device).type
    chosen = {"cpu": "native", "cuda": "triton"}.get(device_type, "torch") if name == "auto" else name
    obstacle = _obstacle(chosen, torch.device(device))
    if obstacle is None:
        return chosen
    if name != "auto":
        raise RuntimeError(f"backend={name!r} cannot run: {obstacle}. Or pass backend='auto'.")
    warnings.warn(f"{device_type.upper()} work will use the slower torch back end: {obstacle}", stacklevel=2)
    return "torch"


# What torch.compiler.assume_constant_result sets; calling it would import the whole compiler with this package.
choose_backend._dynamo_marked_constant = True  # type: ignore[attr-defined]


def load_backend(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"{__name__}.{TRAITS[name].module}"))


def without_autocast(device: torch.device) -> torch.autocast:
    """Autocast would round the back ends' own float32 products."""
    return torch.autocast(device.type, enabled=False)


def is_asynchronous(device: torch.device) -> bool:
    """Whether the host runs ahead of the device, so that reading a result would make it wait."""
    return device.type == "cuda"


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded, so that no result can be read."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def read(*numbers: Tensor) -> list[float]:
    """On a GPU this is one wait, however many they are."""
    return torch.stack(numbers).tolist()
