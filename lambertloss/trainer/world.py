"""The ranks of a run. One process needs no launcher and no process group."""

import atexit
import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from lambertloss.errors import UserError

T = TypeVar("T")


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    device: torch.device
    # Run after the last barrier: vLLM takes the default process group down with it.
    at_exit: list[Callable[[], None]] = field(default_factory=list, compare=False)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def gather_lists(self, values: list[T]) -> list[T]:
        return [value for part in self.gather(values) for value in part]

    def on_first(self, action: Callable[[], T]) -> T:
        """Runs on rank 0 while the others wait. All get its result, or its error."""
        result: Any = None
        failure = None
        if self.rank == 0:
            try:
                result = action()
            except (UserError, OSError) as error:
                failure = error
        result, failure = self.gather((result, failure))[0]
        if failure is not None:
            raise failure
        return result

    def on_all(self, action: Callable[[], T]) -> T:
        """Each rank gets its own result. If one fails, all get its error."""
        try:
            result = action()
        except UserError as error:
            self.gather(error)
            raise
        if failure := next(filter(None, self.gather(None)), None):
            raise failure
        return result

    def ensure_process_group(self) -> None:
        """FSDP2 needs one even for a single rank."""
        if not dist.is_initialized():
            dist.init_process_group(_backend(self.device), store=dist.HashStore(), rank=0, world_size=1)


def _backend(device: torch.device) -> str:
    return "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"


def _leave(world: World) -> None:
    for action in reversed(world.at_exit):
        action()
    if world.size > 1 and dist.is_initialized():
        dist.destroy_process_group()


@contextlib.contextmanager
def join_world(timeout_minutes: float = 120, *, is_lasting: bool = False) -> Iterator[World]:
    """`is_lasting`: the process group and any vLLM engine stay until the process ends: neither can start twice."""
    rank, size = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    ours = not dist.is_initialized()
    if ours and size > 1:
        dist.init_process_group(_backend(device), timeout=timedelta(minutes=timeout_minutes))
    yield (world := World(rank, size, device))
    # Not after an error: tearing down would wait for ranks that are still in a collective.
    if ours and size > 1:
        dist.barrier()
    if ours and is_lasting:
        atexit.register(_leave, world)
    elif ours:
        _leave(world)
