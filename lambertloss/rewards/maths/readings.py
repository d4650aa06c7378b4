"""Other ways to read a gold answer and a boxed one. Each of these is safe only in the light of the other side."""

import re
from collections.abc import Iterator

from lambertloss.rewards.maths.notation import UPRIGHT, canonical

_VERDICT = re.compile(r"(?i)(yes|no)\s*[,.;:!]\s*([a-z].*)")
_HEDGE = (
    r"or|but|unless|if|when|only|except|however|though|although|maybe|perhaps|probably|sometimes|depends|wait|actually"
)
_CONTRADICTS = {
    "yes": re.compile(rf"(?i)\b(?:{_HEDGE}|no|not|none|never|cannot|impossible|false)\b|n't|\?"),
    "no": re.compile(rf"(?i)\b(?:{_HEDGE}|yes)\b|\?"),
}
_FUNCTION = re.compile(r"([fghpqFGPQ])\s*\(\s*([a-z])\s*\)\s*=(.+)")
_FOR_ALL = re.compile(
    r"(.+?)[\s,]*\(?\s*(?:for (?:all|every|any|each)|\\forall)\s*(?:reals? )?(?:numbers? )?\s*([a-z])\s*"
    r"(?:\\in\s*\\mathbb\{([RZN])\})?\s*\)?"
)
_LETTER = re.compile(r"\\[a-zA-Z]+|[a-zA-Z]")
_BARE_LOG = re.compile(r"(?<![a-zA-Z])\\?log(?![a-zA-Z]|\s*_)")
_LN = re.compile(r"(?<![a-zA-Z])\\?ln(?![a-zA-Z])")


def _as_list(text: str) -> str | None:
    """`120,240,360` may be three numbers. `1,200`, `12,345` and `120,000` are one."""
    items = text.strip("$ ").split(",")
    if not re.fullmatch(r"(?:[1-9]\d,[1-9]\d\d|[1-9]\d\d)(?:,[1-9]\d\d)+", ",".join(items)):
        return None
    return ", ".join(items)


def _verdict(text: str) -> str:
    """`No, there is none` says no."""
    match = _VERDICT.fullmatch(text.replace(UPRIGHT, ""))
    return match.group(1) if match and not _CONTRADICTS[match.group(1).lower()].search(match.group(2)) else text


def _choice(text: str) -> str:
    return text.upper() if re.fullmatch(rf"\(\s*{UPRIGHT}?[a-h]\s*\)", text) else text


def _without_quantifier(text: str) -> tuple[str, str | None]:
    """`f(x) = 3x for all x`, and the domain that it names. A narrower domain than the letter suggests stays."""
    if not (match := _FOR_ALL.fullmatch(text.replace(UPRIGHT, ""))):
        return text, None
    formula, variable, domain = match.groups()
    function = _FUNCTION.fullmatch(formula)
    if function and function.group(2) == variable and (domain in (None, "R") or variable in "kmn"):
        return formula, domain
    return text, None


def _with_argument_of(gold: str, answer: str) -> str:
    """`f(t) = 3t` as `f(x) = 3x`, unless it uses x for something else."""
    ours, theirs = _FUNCTION.fullmatch(gold), _FUNCTION.fullmatch(answer)
    if not (ours and theirs) or ours.group(2) in _LETTER.findall(answer):
        return answer
    return _LETTER.sub(lambda letter: ours.group(2) if letter.group() == theirs.group(2) else letter.group(), answer)


def _natural_log(text: str, other: str) -> str:
    """A log with no base is natural, if the other side writes only ln and this one never does."""
    natural = _LN.search(other) and not _BARE_LOG.search(other) and not _LN.search(text)
    return _BARE_LOG.sub(r"\\ln", text) if natural else text


def readings(written_gold: str, written_answer: str) -> Iterator[tuple[str, str]]:
    """Pairs of canonical texts, the plainest first."""
    gold, answer = canonical(written_gold), canonical(written_answer)
    yield gold, answer
    if listed := _as_list(written_gold):
        yield listed, answer
    if listed := _as_list(written_answer):
        yield gold, listed
    yield gold, _verdict(answer)
    yield _choice(gold), _choice(answer)
    (gold, domain), (answer, other_domain) = _without_quantifier(gold), _without_quantifier(answer)
    if domain is None or other_domain in (None, domain):
        yield gold, _with_argument_of(gold, answer)
        yield _natural_log(gold, answer), _with_argument_of(gold, _natural_log(answer, gold))
