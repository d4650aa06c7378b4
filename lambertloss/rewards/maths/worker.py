"""The process that compares maths answers: a JSON line [answer, golds] in, a line with 0 or 1 out.

It starts without the package's `__init__`, and so without torch, to fit a memory limit.
"""

import contextlib
import json
import logging
import re
import resource
import signal
import sys
from typing import Any

from sympy.parsing import sympy_parser

from lambertloss.rewards.maths.algebra import DECIMAL_TOLERANCE, EXACT_TOLERANCE
from lambertloss.rewards.maths.comparison import is_right

__all__ = ["DECIMAL_TOLERANCE", "EXACT_TOLERANCE", "is_right", "serve"]

_library_stringify = sympy_parser.stringify_expr


def _refuse_code(text: str, *arguments: Any) -> str:
    """Every string that SymPy evaluates passes here first. Only a bare number or name gets through."""
    if not re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?(/\d+)?|[a-zA-Z]+", text.strip()):
        raise ValueError("not a number")
    return _library_stringify(text, *arguments)


def serve(seconds: float, memory_bytes: int) -> None:
    logging.disable()
    sympy_parser.stringify_expr = _refuse_code
    replies, sys.stdout = sys.stdout, sys.stderr
    is_right(r"\frac{1}{2} + \sqrt{x}", ["0.5"])  # loads the parser before any clock runs
    with contextlib.suppress(ValueError, OSError):  # macOS has no such limit
        resource.setrlimit(resource.RLIMIT_AS, (memory_bytes, memory_bytes))
    print("ready", file=replies, flush=True)
    for line in sys.stdin:
        signal.setitimer(signal.ITIMER_REAL, seconds + 1)  # ends a stuck worker whose parent has died
        verdict = is_right(*json.loads(line))
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(int(verdict), file=replies, flush=True)
