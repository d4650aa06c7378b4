"""A pool of threads that never holds the process back: the standard one waits at exit for requests that hang."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    """Starts its tasks in order."""

    def __init__(self, threads: int = 1) -> None:
        self.tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.threads, self.closed = threads, False
        for _ in range(threads):
            threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        for task, future in iter(self.tasks.get, None):
            if self.closed:
                future.cancel()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(task())
                except Exception as error:
                    future.set_exception(error)

    def submit(self, task: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self.tasks.put((task, future))
        return future

    def close(self) -> None:
        self.closed = True
        for _ in range(self.threads):
            self.tasks.put(None)


def in_background(task: Callable[[], T]) -> Future[T]:
    """On a thread of its own."""
    worker = Worker()
    future = worker.submit(task)
    future.add_done_callback(lambda _: worker.close())
    return future
