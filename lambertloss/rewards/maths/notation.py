"""One spelling for each piece of notation. Only layout is dropped here: nothing that could change the answer."""

import re
import unicodedata

UPRIGHT = "\x01"  # stands before letters that were set as text, and so may be a unit
GROUP = r"\{(?:[^{}]|" * 5 + r"\{[^{}]*\}" + r")*\}" * 5  # braces, nested up to six deep
FUNCTIONS = (
    "arcsin|arccos|arctan|sinh|cosh|tanh|sin|cos|tan|cot|sec|csc|sqrt|exp|log|ln|gcd|lcm|max|min"  # longest first
)
_SIGNS = {
    **dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"),
    **dict.fromkeys("\u00b7\u22c5\u2219\u00d7", r"\cdot "),
    **dict.fromkeys("\u00b0\u00ba", r"^\circ "),
    **dict.fromkeys("\u2264\u2a7d", r"\le "),
    **dict.fromkeys("\u2265\u2a7e", r"\ge "),
    **dict.fromkeys("\u200b\ufeff", ""),
    **{"\u00f7": r"\div ", "\u2044": "/", "\u2236": ":", "\u221e": r"\infty ", "\u2205": r"\emptyset "},
    **{"\u00b1": r"\pm ", "\u2260": r"\ne ", "\u2248": r"\approx ", "\u222a": r"\cup ", "\u2208": r"\in "},
    **{"\u211d": r"\mathbb{R}", "\u2103": r"^\circ C", "\u2109": r"^\circ F", "\u2032": "'", "\u3002": "."},
    **{"\u230a": r"\lfloor ", "\u230b": r"\rfloor ", "\u2308": r"\lceil ", "\u2309": r"\rceil "},
}
_SPELLINGS = (
    (r"\\(?:left|right)\.|\\(?:left|right|[bB]igg?[lr]?|displaystyle|textstyle|rm|bf|it)(?![a-zA-Z])", ""),
    (r"(?<=\d)(?:\{,\}|,\\!|\\[,;: ]|~)\s*(?=\d{3}(?!\d))", ""),
    (r"(?<!\\)\\!", ""),
    (r"(?<!\\)\\[,;: ]|\\q?quad|~|\s+", " "),
    (r"(?<!\\)\$|(?<!\\)\\[()\[\]]", " "),
    (r"\\[dtc](frac|binom)", r"\\\1"),
    (r"\\(le|ge|ne)q(?:slant)?(?![a-zA-Z])", r"\\\1"),
    *((rf"{old}", new) for old, new in (("<=", r"\\le "), (">=", r"\\ge "), (r"\\lt\b", "<"), (r"\\gt\b", ">"))),
    (r"\\times(?![a-zA-Z])", r"\\cdot"),
    (r"\\(?:varnothing|emptyset)(?![a-zA-Z])", r"\\{\\}"),
    (r"\\lbrace", r"\\{"),
    (r"\\rbrace", r"\\}"),
    (r"\\[lr]?vert(?![a-zA-Z])", "|"),
    (r"(?:\{\})?\^\s*(?:\{\s*\\circ\s*\}|\\circ)|\\degree(?![a-zA-Z])", r"^\\circ "),
    (r"(?<!\\)%", r"\\%"),
    (r"\\operatorname\s*\{\s*(" + FUNCTIONS + r")\s*\}", r"\\\1 "),
    (r"\b(?:np|math)\.(?=[a-z])", ""),
)
_STYLED = re.compile(
    r"\\(?:(text|textrm|textnormal|mathrm|mbox)|text(?:bf|it|sf|tt)|math(?:bf|it|sf)|boldsymbol|bm|boxed)"
    rf"\s*({GROUP})"
)
_THOUSANDS = re.compile(r"(?<![\d.])(?<!\d[, ])[1-9]\d{0,2}(?:(?:,\d{3})+|(?: \d{3})+)(?!\d|[, ]\d)")


def _script(match: re.Match[str]) -> str:
    mark = "_" if "\u2080" <= match.group()[0] <= "\u208b" else "^"
    return f"{mark}{{{unicodedata.normalize('NFKC', match.group())}}}"


def _greek(match: re.Match[str]) -> str:
    name = unicodedata.name(match.group(), "?").split()[-1].replace("LAMDA", "LAMBDA")
    return f"\\{name.capitalize() if match.group().isupper() else name.lower()} "


def _from_unicode(text: str) -> str:
    text = text.translate(str.maketrans(_SIGNS))
    text = re.sub("[\u00b2\u00b3\u00b9\u2070\u2074-\u207b\u207f]+|[\u2080-\u208b]+", _script, text)
    text = re.sub("[\u00bc-\u00be\u2150-\u215e]", lambda match: f" {match.group()}", text)
    text = unicodedata.normalize("NFKC", text).translate(str.maketrans(_SIGNS))
    for sign, command in (("\u221a", r"\\sqrt"), ("\u221b", r"\\sqrt[3]")):
        text = re.sub(sign + r"\s*(\d+(?:\.\d+)?)", command + r"{\1}", text)
        text = re.sub(sign, command + " ", text)
    return re.sub("[\u0391-\u03a9\u03b1-\u03c9]", _greek, text)


def _unstyle(match: re.Match[str]) -> str:
    content = match.group(2)[1:-1]
    if re.fullmatch(r"\s*[\d.,]+", content) and not re.search(r"\d\s*$", match.string[: match.start()]):
        return content
    return f" {UPRIGHT * bool(match.group(1) and re.match(r' *[a-zA-Z]', content))}{content.strip()} "


def bracket_depth(text: str) -> int:
    """Of the brackets that can hold a list, at the end of `text`."""
    return len(re.findall(r"[(\[]|\\\{", text)) - len(re.findall(r"[)\]]|\\\}", text))


def _join_thousands(match: re.Match[str]) -> str:
    listed = "," in match.group() and bracket_depth(match.string[: match.start()])  # (1,200) is a pair
    return match.group() if listed else re.sub("[, ]", "", match.group())


def canonical(answer: str) -> str:
    text = _from_unicode(answer.replace(UPRIGHT, " "))
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    previous = None
    while text != previous:
        previous = text
        text = re.sub(r"\s+", " ", _STYLED.sub(_unstyle, text)).strip()
        text = re.sub(r"(?<=[^.])\s*[.,;]$", "", text) if not text.endswith("..") else text
        if wrapped := re.fullmatch(r"(\*\*?|__|`|\")((?:(?!\1).)+)\1", text):
            text = wrapped.group(2)
        elif re.fullmatch(GROUP, text) and "," not in text:
            text = text[1:-1]
    return _THOUSANDS.sub(_join_thousands, text)


def layout_free(text: str) -> str:
    """A canonical text without the spaces that mean nothing. Those between two digits do mean something."""
    return re.sub(r"(?<!\d) +| +(?![\d ])", "", text.replace(UPRIGHT, ""))
