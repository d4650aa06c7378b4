"""How large a file may be, which follows from the memory that this process can still get."""

import contextlib
import resource
import traceback
from collections.abc import Iterator
from pathlib import Path

import psutil

from lambertloss.errors import UserError

COPIES = 4  # of a file's content, while it is read: its bytes, its text, and its rows


def free_memory() -> int:
    rooms, own = [psutil.virtual_memory().available], psutil.Process().memory_info()
    for kind, used in ((resource.RLIMIT_AS, own.vms), (resource.RLIMIT_DATA, getattr(own, "data", own.rss))):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(limit - used)
    with contextlib.suppress(OSError, ValueError):  # a container's
        rooms.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - own.rss)
    return max(min(rooms), 0)


def most_bytes() -> int:
    return free_memory() // COPIES


def too_large(source: object, limit: int) -> UserError:
    return UserError(
        f"{source}: its content is over the limit of {limit >> 20:,} MiB, which is set by the free memory; "
        "train on a part of it"
    )


@contextlib.contextmanager
def within_memory(source: object) -> Iterator[None]:
    """Rows of small values take many times their file's size."""
    free = free_memory()
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)
        raise UserError(
            f"{source}: its rows are over the limit of {free >> 20:,} MiB of free memory; use a part"
        ) from None
