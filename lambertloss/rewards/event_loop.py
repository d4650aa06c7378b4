"""The process's one event loop for users' async rewards and tools: a client that they keep is bound to its loop."""

import asyncio
import contextlib
import functools
import os
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")
_creating = threading.Lock()


class _SharedLoop:
    """It runs on the thread that waits for it, so that a reward can use signals, until one is needed beside that."""

    def __init__(self) -> None:
        self.loop = asyncio.new_event_loop()
        self.turn = threading.Lock()  # of the thread that runs it
        self.has_thread = False

    def _run_for_good(self) -> None:
        with self.turn:
            while True:
                with contextlib.suppress(SystemExit, KeyboardInterrupt):  # a task's, whose future has it too
                    self.loop.run_forever()

    def start(self, coroutine: Coroutine[Any, Any, T]) -> Future[T]:
        with _creating:
            if not self.has_thread:
                threading.Thread(target=self._run_for_good, daemon=True).start()
                self.has_thread = True
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop)

    def run_here(self, coroutine: Coroutine[Any, Any, T]) -> T:
        task = self.loop.create_task(coroutine)
        try:
            return self.loop.run_until_complete(task)
        finally:
            if task.cancel():
                self.loop.run_until_complete(asyncio.wait([task], timeout=1))


@functools.cache
def _loop_of(process: int) -> _SharedLoop:
    """A forked child makes its own. It keeps its parent's, since closing that would stop the parent's too."""
    return _SharedLoop()


def _shared() -> _SharedLoop:
    with _creating:
        return _loop_of(os.getpid())


def _is_in_a_loop() -> bool:
    """As in a notebook's cell."""
    with contextlib.suppress(RuntimeError):
        return asyncio.get_running_loop() is not None
    return False


def start(coroutine: Coroutine[Any, Any, T]) -> Future[T]:
    """In the background."""
    return _shared().start(coroutine)


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """To its end."""
    shared = _shared()
    if not _is_in_a_loop() and shared.turn.acquire(blocking=False):
        try:
            return shared.run_here(coroutine)
        finally:
            shared.turn.release()
    future = shared.start(coroutine)
    try:
        return future.result()
    finally:
        future.cancel()
