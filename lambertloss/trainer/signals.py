"""What signals do to a run: the first asks for a stop after this step, and a later one interrupts it."""

import contextlib
import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

log = logging.getLogger(__name__)
_ALWAYS = (signal.SIGINT, signal.SIGTERM)
# These end a process too. They are left alone where someone has seen to them, as nohup does.
_IF_FATAL = (signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)
_ECHO_SECONDS = 1  # a launcher passes a signal on to ranks that have it already
_replaced: dict[int, Any] = {}  # the handlers from before the run
_masks = threading.local()


def _before_fork() -> None:
    """A signal that came before the child has its own handlers would be lost."""
    _masks.earlier = signal.pthread_sigmask(signal.SIG_BLOCK, list(_replaced))


def _after_fork() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _masks.earlier)


def _in_child() -> None:
    """A reward's child must end on SIGTERM. Ctrl-C is for the trainer, which needs the child to finish its step."""
    while _replaced:
        number, handler = _replaced.popitem()
        signal.signal(number, (lambda *_: None) if number == signal.SIGINT else handler)
    _after_fork()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)


@contextlib.contextmanager
def stop_requests(can_save: Callable[[], bool]) -> Iterator[threading.Event]:
    """The second signal interrupts only if the run `can_save` itself then. The third always does."""
    stop, times = threading.Event(), list[float]()

    def request(number: int, frame: object) -> None:
        if times and time.monotonic() - times[-1] < _ECHO_SECONDS:
            return
        times.append(time.monotonic())
        stop.set()
        if len(times) == 1:
            log.info("stopping after this step; press Ctrl-C again to give it up, and save those before it")
        elif len(times) > 2 or can_save():
            raise KeyboardInterrupt
        else:
            log.info("the run cannot be saved just now; press Ctrl-C again to abort all the same")

    if threading.current_thread() is threading.main_thread():
        for number in (*_ALWAYS, *(number for number in _IF_FATAL if signal.getsignal(number) == signal.SIG_DFL)):
            _replaced[number] = signal.signal(number, request)
    try:
        yield stop
    finally:
        while _replaced and threading.current_thread() is threading.main_thread():
            signal.signal(*_replaced.popitem())
