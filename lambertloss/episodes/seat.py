"""Where one episode's tools run: an instance of the environment, and a thread that is only theirs."""

import inspect
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, wait
from typing import Any

from lambertloss.rewards import event_loop
from lambertloss.rewards.functions import USERS_FAULTS
from lambertloss.sampling.background import Worker


class CallError(Exception):
    """The user's code raised its cause, or ran out of time."""


def _failure(error: BaseException) -> CallError:
    return CallError(str(error) if isinstance(error, Exception) and str(error) else repr(error))


def _guarded(action: Callable[[], Any]) -> Any:
    try:
        return action()
    except USERS_FAULTS as error:
        raise _failure(error) from error


async def _awaited(result: Awaitable[Any]) -> Any:
    try:
        return await result
    except USERS_FAULTS as error:
        raise _failure(error) from error


class Seat:
    """One thread makes the environment and runs all its calls, since some objects, such as SQLite's, insist on that."""

    def __init__(self, *, is_inline: bool) -> None:
        self.is_inline = is_inline  # then calls run on the caller's thread, with no time limit
        self.environment: Any = None
        self.has_timed_out = False  # that call may still be running, so no later episode gets this seat
        self._worker: Worker | None = None

    def _result(self, future: Future[Any], seconds: float | None) -> Any:
        if wait([future], seconds).done:
            return future.result()
        future.cancel()
        self.has_timed_out = True
        self.close()
        raise CallError(f"no result within {seconds:g} seconds")

    def run(self, action: Callable[[], Any], seconds: float | None = None) -> Any:
        """Its result, awaited if need be."""
        if self.is_inline:
            result = _guarded(action)
            return event_loop.run(_awaited(result)) if inspect.isawaitable(result) else result
        self._worker = self._worker or Worker()
        result = self._result(self._worker.submit(lambda: _guarded(action)), seconds)
        return self._result(event_loop.start(_awaited(result)), seconds) if inspect.isawaitable(result) else result

    def close(self) -> None:
        if self._worker:
            self._worker.close()
            self._worker = None
