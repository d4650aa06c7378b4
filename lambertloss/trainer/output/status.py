"""How far some steps have come: a bar on a terminal, and elsewhere a dated line every so often."""

import logging
import math
import sys
import time

from tqdm import tqdm

log = logging.getLogger(__name__)
LINE_SECONDS = 30


def is_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


class Status:
    def __init__(self, title: str = "", *, done: int = 0, total: int | None = None) -> None:
        self.title, self.done, self.total = title, done, total
        self._first, self._began, self._last_line = done, time.monotonic(), -math.inf
        self._bar = None
        if is_terminal() and log.isEnabledFor(logging.INFO):
            self._bar = tqdm(desc=title, initial=done, total=total, unit="step", mininterval=1)

    def advance(self, **figures: float) -> None:
        self.done += 1
        if self._bar is not None:
            self._bar.set_postfix(figures, refresh=False)
            self._bar.update()
        elif self.done == self.total or time.monotonic() - self._last_line >= LINE_SECONDS:
            self._last_line = time.monotonic()
            log.info("%s %s", time.strftime("%Y-%m-%d %H:%M:%S"), self._line(figures))

    def _line(self, figures: dict[str, float]) -> str:
        pace = (time.monotonic() - self._began) / (self.done - self._first)
        parts = [f"{self.title} step {self.done}".strip() + (f"/{self.total}" if self.total else "")]
        parts += [*(f"{name} {value:.4g}" for name, value in figures.items()), f"{pace:.3g} s a step"]
        if self.total and self.done < self.total:
            parts.append(f"{tqdm.format_interval(pace * (self.total - self.done))} left")
        return ", ".join(parts)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
