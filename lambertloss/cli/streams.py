"""Standard output and error for commands whose work must outlast their reader, such as `tee` or a terminal."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, TextIO


class _Lasting:
    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def _try(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError:
            silence(self.stream)

    def write(self, text: str) -> int:
        self._try(lambda: self.stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._try(self.stream.flush)


def silence(stream: TextIO) -> None:
    with open(os.devnull, "w") as nothing:
        os.dup2(nothing.fileno(), stream.fileno())


@contextlib.contextmanager
def lasting_output() -> Iterator[None]:
    output: Any = _Lasting(sys.stdout)
    errors: Any = _Lasting(sys.stderr)
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        try:
            yield
        finally:
            output.flush()
            errors.flush()
