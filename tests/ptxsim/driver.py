"""A Triton driver whose GPU is the emulator. Specialising, compiling and caching remain Triton's own."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget

from ptxsim import arguments
from ptxsim.native import Program
from ptxsim.reports import Counters, Fault, Finding, Launch

SHARED_KIB = {80: 163, 86: 99, 89: 99, 90: 227, 120: 99}  # the most that a block can have
GRID_LIMITS = (2**31 - 1, 65_535, 65_535)


@dataclass
class Device:
    capability: int = 80
    seed: int = 0  # the order of blocks and warps: 0 natural, 1 reversed, else shuffled. Odd seeds change the poison
    allow_races: bool = False  # record them in `launches` without raising
    tight: bool = False  # bound accesses by each tensor's first and last element instead of its storage
    launches: list[Launch] = field(default_factory=list)

    def totals(self) -> dict[str, Counters]:
        """The sums of the counters, by kernel."""
        counted: dict[str, list[Counters]] = {}
        for launch in self.launches:
            counted.setdefault(launch.kernel, []).append(launch.counters)
        return {kernel: Counters(*map(sum, zip(*some, strict=True))) for kernel, some in counted.items()}

    def run(
        self, program: Program, grid: tuple[int, int, int], warps: int, shared: int, given: list[arguments.Argument]
    ) -> None:
        name = program.kernel.name
        if not all(0 <= size <= limit for size, limit in zip(grid, GRID_LIMITS, strict=True)):
            raise Fault([Finding("limit", name, f"the grid {grid} does not fit in {GRID_LIMITS}")])
        parameters, spans = [arguments.bits(*each) for each in given], arguments.spans(given, self.tight)
        counters, findings, longest = program.run(grid, warps, shared, parameters, spans, self.seed)
        self.launches.append(Launch(name, grid, warps, shared, counters, findings, longest))
        if any(finding.kind != "race" or not self.allow_races for finding in findings):
            raise Fault(findings)


class _Launcher:
    """Triton keeps one of these with each compiled kernel, for longer than any `device` lasts."""

    def __init__(self, source: Any, metadata: Any) -> None:
        if metadata.num_ctas > 1 or metadata.global_scratch_size or metadata.profile_scratch_size:
            raise Fault([Finding("unsupported", metadata.name, "clusters and scratch memory are not modelled")])
        self.signature, self.metadata = source.signature, metadata

    def __call__(self, x: int, y: int, z: int, stream: int, program: Program, *rest: Any) -> None:
        pairs = zip(self.signature.items(), rest[4:], strict=True)  # after the metadata and the hooks
        given = [each for (name, kind), value in pairs for each in arguments.flatten(name, kind, value)]
        given += [("global scratch", "*i8", None), ("profile scratch", "*i8", None)]
        triton.runtime.driver.active.gpu.run(program, (x, y, z), self.metadata.num_warps, self.metadata.shared, given)


class _Driver:
    launcher_cls = _Launcher

    def __init__(self, gpu: Device) -> None:
        self.gpu, self.utils, self.ptx = gpu, self, ""

    def get_current_device(self) -> int:
        return self.gpu.capability  # Triton caches kernels and limits by this number

    def get_current_stream(self, device: int) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.gpu.capability, 32)

    def get_active_torch_device(self) -> torch.device:
        return torch.device("cpu")

    def get_device_properties(self, device: int) -> dict[str, int]:
        return {"max_shared_mem": SHARED_KIB[device] * 1024}

    def before_load(self, module: None, function: None, name: str, files: dict[str, str], key: str) -> None:
        """`load_binary` is given the cubin alone."""
        with open(next(path for file, path in files.items() if file.endswith(".ptx"))) as file:
            self.ptx = file.read()

    def load_binary(self, *_: Any) -> tuple[None, Program, int, int, int]:
        return None, _load(self.ptx), 0, 0, 1024  # with no module, Triton has nothing to unload once we are gone


_load: Callable[[str], Program] = functools.lru_cache(maxsize=None)(Program)


@contextlib.contextmanager
def device(capability: int = 80, seed: int = 0, allow_races: bool = False, tight: bool = False) -> Iterator[Device]:
    """Within this, `kernel[grid](...)` takes CPU tensors, and raises `Fault` if a check fails."""
    if capability not in SHARED_KIB:
        raise ValueError(f"capability must be one of {list(SHARED_KIB)}; got {capability}")
    if triton.knobs.runtime.interpret:
        raise RuntimeError("ptxsim needs compiled kernels: unset TRITON_INTERPRET")
    driver, previous = _Driver(Device(capability, seed, allow_races, tight)), triton.runtime.driver._active
    triton.runtime.driver.set_active(driver)
    triton.knobs.runtime.kernel_load_start_hook.add(driver.before_load)
    try:
        yield driver.gpu
    finally:
        triton.knobs.runtime.kernel_load_start_hook.remove(driver.before_load)
        triton.runtime.driver.set_active(previous)
