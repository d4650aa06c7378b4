"""The process that compares maths answers: a JSON line [answer, golds] in, a line with 0 or 1 out.

It is run by path and imports nothing of lambertloss, so that it starts without torch and fits a memory limit.
"""

import contextlib
import json
import logging
import re
import resource
import signal
import sys
from typing import Any

import math_verify
import sympy
from math_verify import grader
from sympy.parsing import sympy_parser

DECIMAL_TOLERANCE = sympy.Rational(1, 10_000)  # relative; only where an answer is written as a decimal
EXACT_TOLERANCE = sympy.Rational(1, 10**30)
_library_numeric_equal, _library_stringify = grader.sympy_numeric_eq, sympy_parser.stringify_expr


def _refuse_code(text: str, *arguments: Any) -> str:
    """Every string that SymPy evaluates passes here first. Only a bare number or name gets through."""
    if not re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?(/\d+)?|[a-zA-Z]+", text.strip()):
        raise ValueError("not a number")
    return _library_stringify(text, *arguments)


def _close(a: Any, b: Any) -> bool:
    rounded = a.has(sympy.Float) or b.has(sympy.Float)
    a, b = (x.xreplace({f: sympy.Rational(str(f)) for f in x.atoms(sympy.Float)}).doit() for x in (a, b))
    if a == b or (a.is_Rational and b.is_Rational and not rounded) or (a.is_Integer and b.is_Integer):
        return bool(a == b)
    gap, size = abs((a - b).evalf(50)), max(abs(a.evalf(50)), abs(b.evalf(50)))
    if not (gap.is_finite and size.is_finite):
        return False
    if size == 0 or a == 0 or b == 0:
        return bool(sympy.simplify(a - b) == 0)
    if rounded and (a.is_Integer or b.is_Integer) and gap > DECIMAL_TOLERANCE:
        return False  # 100000.5 is not 100000
    return bool(gap <= size * (DECIMAL_TOLERANCE if rounded else EXACT_TOLERANCE))


def _numeric_equal(a: Any, b: Any, *precision: int) -> bool:
    """Replaces math-verify's comparison, which rounds to six places, also inside tuples, sets and equations."""
    if not all(isinstance(x, sympy.Expr) and not x.is_Matrix and not x.free_symbols for x in (a, b)):
        return _library_numeric_equal(a, b, *precision)
    # 25% answers both "what share" and "what percentage".
    bare = [x.replace(sympy.UnevaluatedExpr, lambda _: sympy.S.One) for x in (a, b)]
    try:
        return _close(a, b) or (bare != [a, b] and _close(*bare))
    except (TypeError, ValueError, AttributeError):
        return False


def _parse(answer: str) -> list[Any]:
    answer = re.sub(r"(?<=\d)(\{,\}|,\\!|\\,)\s*(?=\d{3}(?!\d))", "", answer.strip().strip("$").replace("\n", " "))
    answer = re.sub(r"(?<![\w.])(\d+\.?\d*|\.\d+)(?:[eE]([-+]?\d+)|E\+?(\d+))(?![\w.^])", _power_of_ten, answer)
    config = [math_verify.LatexExtractionConfig(boxed_match_priority=0)]
    return math_verify.parse(f"$\\boxed{{{answer}}}$", config, extraction_mode="first_match", parsing_timeout=None)


def _power_of_ten(match: re.Match[str]) -> str:
    mantissa = match.group(1) if "." in match.group(1) else match.group(1) + ".0"
    return rf"{mantissa} \times 10^{{{int(match.group(2) or match.group(3))}}}"


def _layout_free(text: str) -> str:
    text = re.sub(r"\\[,;:! ]|\\(left|right)(?![a-zA-Z])|~", " ", text.strip("$ "))
    return re.sub(r"(?<![\d\s])\s+|\s+(?![\d\s])", "", re.sub(r"\\[dt]frac", r"\\frac", text))


def is_right(answer: str, golds: list[str]) -> bool:
    if _layout_free(answer) in map(_layout_free, golds):  # some answers are prose, or notation that does not parse
        return True
    parsed = _parse(answer)
    return any(math_verify.verify(_parse(gold), parsed, timeout_seconds=None) for gold in golds)


def serve(seconds: float, memory_bytes: int) -> None:
    logging.disable()
    grader.sympy_numeric_eq, sympy_parser.stringify_expr = _numeric_equal, _refuse_code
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


if __name__ == "__main__":
    serve(float(sys.argv[1]), int(sys.argv[2]))
