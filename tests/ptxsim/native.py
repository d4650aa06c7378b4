"""Builds the interpreter's core on first use, and calls it."""

import ctypes
import functools
import hashlib
import os
import platform
import subprocess
import weakref
from ctypes import POINTER, c_char_p, c_uint64, c_void_p
from pathlib import Path

from ptxsim.ptx import Kernel
from ptxsim.reports import Counters, Finding, Longest

CORE = Path(__file__).parent / "core"
# The host must round exactly where the PTX does, and in the mode that it names.
FLAGS = "-std=c++20 -O3 -march=native -ffp-contract=off -frounding-math -fno-math-errno -fno-trapping-math"


class _Span(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("begin", c_uint64), ("end", c_uint64))


class _Request(ctypes.Structure):  # as in core/launch.cpp
    _fields_ = (
        ("grid", c_uint64 * 3),
        *((name, c_uint64) for name in ("warps", "shared_bytes", "seed", "registers", "constant_count")),
        ("constants", POINTER(c_uint64)),
        ("span_count", c_uint64),
        ("spans", POINTER(_Span)),
    )


@functools.cache
def _library() -> ctypes.CDLL:
    sources = b"".join(file.read_bytes() for file in sorted(CORE.iterdir()))
    key = hashlib.sha256(sources + f"{FLAGS} {platform.node()}".encode()).hexdigest()[:16]
    file = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ptxsim" / f"core-{key}.so"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        partial = file.with_suffix(f".{os.getpid()}")
        subprocess.run(["g++", *FLAGS.split(), "-shared", "-fPIC", CORE / "launch.cpp", "-o", partial], check=True)
        partial.replace(file)
    library = ctypes.CDLL(str(file))
    library.ptxsim_load.restype, library.ptxsim_run.restype = c_void_p, c_char_p
    return library


class Program:
    def __init__(self, ptx: str) -> None:
        self.kernel = Kernel(ptx)
        self._handle = c_void_p(_library().ptxsim_load(self.kernel.listing.encode()))
        weakref.finalize(self, _library().ptxsim_unload, self._handle)

    def run(
        self,
        grid: tuple[int, int, int],
        warps: int,
        shared_bytes: int,
        parameters: list[int],
        spans: list[tuple[str, int, int]],
        seed: int,
    ) -> tuple[Counters, list[Finding], Longest]:
        """`parameters` are bit patterns; `spans` are the named, disjoint ranges of memory that the kernel may touch."""
        kernel = self.kernel
        if len(parameters) != len(kernel.parameters):
            raise TypeError(f"{kernel.name} takes {len(kernel.parameters)} parameters, not {len(parameters)}")
        values = [*grid, 32 * warps, *parameters, *kernel.constants]
        constants = (c_uint64 * len(values))(*values)
        ranges = (_Span * len(spans))(*((name.encode(), begin, end) for name, begin, end in spans))
        request = _Request(
            grid, warps, shared_bytes, seed, kernel.registers, len(values), constants, len(spans), ranges
        )
        counters = (c_uint64 * len(Counters._fields))()
        longest = (c_uint64 * len(Longest._fields))()
        lines = _library().ptxsim_run(self._handle, ctypes.byref(request), counters, longest).decode().splitlines()
        return Counters(*counters), [self._finding(*line.split("\t")) for line in lines], Longest(*longest)

    def _finding(self, kind: str, pc: str, other: str, detail: str) -> Finding:
        places = (self.kernel.describe(int(at)) for at in (pc, other) if int(at) >= 0)
        return Finding(kind, self.kernel.name, detail, *places)
