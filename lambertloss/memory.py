"""Peak memory in bytes: allocated on a GPU, resident on a CPU."""

import contextlib
import ctypes
import resource
import sys
from pathlib import Path

import torch


def peak_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def reset_peak_memory(device: torch.device, *, trim: bool = True) -> int:
    """Starts a new peak where the system allows it, and returns the memory now in use.

    `trim` first hands freed memory back to the system, which makes the next peak precise and the next step slower.
    """
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        return peak_memory(device)
    with contextlib.suppress(OSError, AttributeError):
        if trim:
            ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    return peak_memory(device)
