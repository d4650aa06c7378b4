"""How users hear of trouble: an error of one line, and warnings that come once."""

import logging


class UserError(Exception):
    """Something that the user can mend. The message names the cause and the remedy."""


def printable(text: str) -> str:
    """With escapes for what a terminal would act on. Line breaks stay."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


class WarnOnce:
    """Logs each message the first time, whatever values it comes with."""

    def __init__(self, log: logging.Logger) -> None:
        self.log = log
        self.said: set[str] = set()

    def __call__(self, message: str, *values: object) -> None:
        if message not in self.said:
            self.said.add(message)
            self.log.warning(message, *values)
