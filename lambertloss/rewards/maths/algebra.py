"""Single expressions: parsed by math-verify's LaTeX parser, with none of its normalising, and compared by SymPy."""

import functools
import re
from typing import Any, NamedTuple

import sympy
from latex2sympy2_extended import latex2sympy2
from math_verify.grader import sympy_symbolic_eq

from lambertloss.rewards.maths.notation import FUNCTIONS, GROUP, UPRIGHT, layout_free

DECIMAL_TOLERANCE = sympy.Rational(1, 10_000)  # relative; only where an answer is written as a decimal
EXACT_TOLERANCE = sympy.Rational(1, 10**30)

_GREEK = (
    "(?:var)?(?:[aA]lpha|[bB]eta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|iota|kappa|[lL]ambda|mu|nu|[xX]i|rho"
    "|[sS]igma|tau|upsilon|[pP]hi|chi|[pP]si|[oO]mega|Pi|hbar|ell)"
)
_ACCENTED = rf"\\(?:d?dot|hat|bar|vec|tilde|overline|mathbb|mathcal)\s*{GROUP}"
_SUBSCRIPT = rf"\s*_\s*(?:{GROUP}|\\[a-zA-Z]+|\d+|\w)"
_PRIMES = r"'+|\^\s*\{\s*(?:\\prime\s*)+\}|\^\\prime"
NAME = rf"(?:\\{_GREEK}(?![a-zA-Z])|{_ACCENTED}|[a-zA-Z])(?:{_SUBSCRIPT})?(?:{_PRIMES})?"
_DERIVATIVE = (
    r"\\frac\{\s*(?:d|\\partial)(?:[^{}]|\{[^{}]*\})*\}\{\s*(?:d|\\partial)\s*[a-zA-Z\\](?:[^{}]|\{[^{}]*\})*\}"
)
_TOKEN = re.compile(
    rf"(?P<opaque>{_DERIVATIVE}|(?:[\d.]+|\([\d.]+\)){_SUBSCRIPT})"
    rf"|(?P<name>{NAME}(?P<call>\s*\(\s*(?:\d+|[a-zA-Z])\s*\))?)|\\(?:begin|end)\{{\w+\}}|\\[a-zA-Z]+|\\."
)
_DECIMAL = re.compile(r"[-+]?(\d*)\.(\d+)(?:\s*\\cdot\s*10\s*\^\s*\{?\s*([-+]?\d+)\s*\}?)?")
_ARGUMENT = rf"\s*({GROUP}|\\[a-zA-Z]+|[\da-zA-Z])"
_PARENTHESES = r"\(((?:[^()]|\([^()]*\))*)\)"


class Value(NamedTuple):
    expression: Any
    last_place: Any = None  # what its last digit is worth, if it is one decimal number that may be rounded


class _Converter(latex2sympy2._Latex2Sympy):
    def convert_postfix_list(self, factors: Any, start: int = 0) -> Any:
        """Things side by side are multiplied. The library adds an integer to any fraction or integer after it."""
        values = [self.convert_postfix(factor) for factor in factors[start:]]
        if any(value.is_Matrix for value in values):
            return functools.reduce(lambda a, b: a * b, values)
        return sympy.Mul(*values, evaluate=False)

    def parse_number(self, text: str) -> Any:
        whole, _, decimals = text.strip().partition(".")
        return sympy.Rational(int(whole + decimals), 10 ** len(decimals))

    def create_symbol(self, text: str, enforce_case: bool = False) -> Any:
        return sympy.I if text == _code("i") else sympy.Symbol(text, real=True)


def _code(name: str) -> str:
    return "v" + "".join(f"{byte:03d}" for byte in name.encode())


def _rename(match: re.Match[str]) -> str:
    """The library reads I, E, T, dx, gamma and x(...) as special. To us each is just a name, with its case."""
    name = re.sub(_PRIMES, lambda primes: "'" * (primes.group().count("prime") or len(primes.group())), match.group())
    if match.lastgroup is None or name == "e":
        return match.group()
    return rf"\variable{{{_code(re.sub(r'[{} ]', '', layout_free(name)))}}}"


def _repeating(match: re.Match[str]) -> str:
    whole, fixed, cycle = match.group(1) or "0", match.group(2), re.sub(r"\D", "", match.group(3))
    top = int(whole + fixed + cycle) - int(whole + fixed)
    return rf"(\frac{{{top}}}{{{'9' * len(cycle)}{'0' * len(fixed)}}})"


def _mixed(match: re.Match[str]) -> str:
    whole, top, bottom = (int(part) for part in match.groups() if part)
    return rf"({whole}+\frac{{{top}}}{{{bottom}}})" if 0 < top < bottom else match.group()


def _braced(match: re.Match[str]) -> str:
    command, *arguments = match.groups()
    return command + "".join(text if text.startswith("{") else f"{{{text}}}" for text in arguments)


def explicit(text: str) -> str:
    """Shorthands written out."""
    text = text.replace(UPRIGHT, "").replace("**", "^").strip()
    text = re.sub(rf"(?<![a-zA-Z\\])({FUNCTIONS}|pi)(?![a-zA-Z])", r"\\\1", text)
    text = re.sub(r"(?<![a-zA-Z\\])inf(?:inity)?\b", r"\\infty", text)
    text = re.sub(r"(?<![\w.])(\d+\.?\d*|\.\d+)[eE]([-+]?\d+)(?![\w.^])", r"\1 \\cdot 10^{\2}", text)
    text = re.sub(r"(\d*)\.(\d*)(\\(?:overline|bar)\s*(?:\{\d+\}|\d)|(?:\\dot\s*\{\d\}\d*){1,2})", _repeating, text)
    text = re.sub(r"(?<=\d)\.(?!\d)", "", re.sub(r"(?<!\d)\.(?=\d)", "0.", text))
    previous = None
    while text != previous:
        previous = text
        text = re.sub(rf"(\\sqrt(?:\[[^\]]*\])?|\^)\s*{_PARENTHESES}", r"\1{\2}", text)
        text = re.sub(rf"(\\(?:frac|binom))(?!{GROUP}\{{){_ARGUMENT}{_ARGUMENT}", _braced, text)
        text = re.sub(r"(\\sqrt(?:\[[^\]]*\])?)\s*(\\[a-zA-Z]+(?![a-zA-Z{])|\d+|[a-zA-Z])", _braced, text)
    text = re.sub(r"(\^|\\log_)\s*(-?\d+)", r"\1{\2}", text)
    text = re.sub(r"(?<![\w.])(\d+)(?:\s*\\frac\{(\d+)\}\{(\d+)\}| (\d+)/(\d+))(?![\d.^])", _mixed, text)
    return re.sub(r"([\d.]+)\s*\^\\circ", r"(\\frac{\1\\pi}{180})", text)


def _last_place(text: str) -> Any:
    """1.0 and 0.500 are spellings of 1 and 1/2, and no rounding of some other number that is near."""
    if not (decimal := _DECIMAL.fullmatch(text)):
        return None
    whole, decimals, exponent = decimal.groups()
    digits = (whole + decimals).lstrip("0")
    if not decimals.strip("0") or len(digits) < 4 or len(digits.rstrip("0")) < 3:
        return None
    return sympy.Integer(10) ** (int(exponent or 0) - len(decimals))


@functools.lru_cache(maxsize=1024)
def parse_value(text: str) -> Value:
    """Raises where the text is not one expression."""
    text = explicit(text)
    if re.search(r"\d \d|[,:;=<>%]|\\approx", text):
        raise ValueError("not one expression")
    expression = _Converter(is_real=True).parse(_TOKEN.sub(_rename, text)).doit()
    if not isinstance(expression, (sympy.Expr, sympy.MatrixBase)) or expression.has(sympy.nan, sympy.zoo):
        raise ValueError("not a value")
    return Value(expression, _last_place(text))


def _is_small(gap: Any, a: Any, b: Any, tolerance: Any) -> bool:
    return bool(gap <= tolerance * max(abs(a.evalf(60)), abs(b.evalf(60))))


def identical(a: Any, b: Any) -> bool:
    if a == b:
        return True
    if a.is_Matrix or b.is_Matrix:
        return a.is_Matrix and b.is_Matrix and a.shape == b.shape and all(map(identical, a, b))
    if (a - b).is_Rational or any(side.has(sympy.oo, -sympy.oo) for side in (a, b)):
        return bool(a - b == 0)
    # One point settles most wrong answers, which SymPy is slow to give up on.
    symbols = sorted(a.free_symbols | b.free_symbols, key=str)
    point = {symbol: sympy.Float(sympy.Rational(13 + 7 * n, 17), 60) for n, symbol in enumerate(symbols)}
    x, y = a.xreplace(point), b.xreplace(point)
    gap = abs((x - y).evalf(60))
    if gap.is_Number and gap.is_finite:
        if gap > EXACT_TOLERANCE and not _is_small(gap, x, y, EXACT_TOLERANCE):
            return False
        if not symbols and gap <= EXACT_TOLERANCE and _is_small(gap, x, y, EXACT_TOLERANCE):
            return True
    return sympy_symbolic_eq(a, b)


def same_value(a: Value, b: Value) -> bool:
    """A decimal may be rounded, but every digit that it writes must be right."""
    x, y, places = a.expression, b.expression, [value.last_place for value in (a, b) if value.last_place]
    if x == y or not places or x.is_Matrix or y.is_Matrix or x.free_symbols or y.free_symbols:
        return identical(x, y)
    gap = abs(x - y) if (x - y).is_Rational else abs((x - y).evalf(60))
    if not (gap.is_finite and _is_small(gap, x, y, DECIMAL_TOLERANCE)):
        return False
    # An exact value may also be cut short. Of two decimals, the longer must round to the shorter.
    return bool(gap < places[0] if len(places) == 1 else gap <= max(places) / 2)
