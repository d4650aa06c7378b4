"""Finding the final answer in a text."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from lambertloss.rewards.thinking import after_thinking

_BOX = re.compile(r"\\(?:boxed|fbox)(?![a-zA-Z])\s*")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_BARE = re.compile(r"(?:(?!\\[)\]])[^\s$])+")
_BLANK = re.compile(r"(?:\s|~|\\[,;:! ]|\\q?quad|\\[hv]?phantom\{[^{}]*\}|\\text\{\s*\})*")
_MARK = re.compile(r"(?<!#)####[ \t]*([^#\s][^\n]*)")
_HEADING = re.compile(
    r"(?i)\W*(?:\d+\W+)?(?:remark|note|solution|proof|step|case|answer|final|conclusion|comment|summary|explanation"
    r"|check|verification|method|part|see also|alternat)"
)
# What joins the boxes of one answer: `x=\boxed{1}$ or $x=\boxed{2}`.
_LINK = re.compile(
    r"(?:\W|\\text|\\q?quad)*?(?:,|\b(?:or|and)\b)(?:\W|\\q?quad|\b(?:or|and)\b)*(?:[a-zA-Z](?:_\S+)?\s*=\W*)?"
)


class _Box(NamedTuple):
    start: int
    end: int
    content: str | None  # None: it was cut off


def _box_at(text: str, match: re.Match[str]) -> _Box:
    if not text.startswith("{", match.end()):
        bare = _BARE.match(text, match.end())
        return _Box(match.start(), (bare or match).end(), bare and bare.group().rstrip(".,"))
    depth = 0
    for brace in _BRACE.finditer(text, match.end()):
        depth += {"{": 1, "}": -1}.get(brace.group(), 0)
        if depth == 0:
            return _Box(match.start(), brace.end(), text[match.end() + 1 : brace.start()].strip())
    return _Box(match.start(), len(text), None)


def _boxes(text: str) -> Iterator[_Box]:
    """From the last one backwards. An empty box, as in a repeated instruction, is none."""
    boxes = (_box_at(text, match) for match in reversed(list(_BOX.finditer(text))))
    return (box for box in boxes if box.content is None or not _BLANK.fullmatch(box.content + " "))


def last_box(text: str) -> str | None:
    """The content of the last \\boxed{...}; None if there is none, or if it was cut off."""
    return next((box.content for box in _boxes(text)), None)


def final_answer(completion: str) -> str | None:
    """The last box after any thinking. Thinking that never ends has no answer."""
    return last_box(after_thinking(completion) or "")


def has_several_boxes(solution: str) -> bool:
    return "box" in solution and len({box.content for box in itertools.islice(_boxes(solution), 100)}) > 1


def _closing_boxes(solution: str) -> str | None:
    """The last box, with those that "or", "and" or a comma join to it, as a list."""
    chain: list[_Box] = []
    for box in _boxes(solution):
        gap = solution[box.end : chain[0].start] if chain else ""
        if box.content is None or (chain and not (len(gap) < 40 and _LINK.fullmatch(gap))):
            break
        chain.insert(0, box)
    labels = ["".join(re.findall(r"\b([a-zA-Z]\s*=)\W*$", solution[: box.start][-20:])) for box in chain]
    labelled = all(labels) and len(set(labels)) > 1
    items = (f"{label * labelled}{box.content}" for label, box in zip(labels, chain, strict=True))
    return ", ".join(dict.fromkeys(items)) or None


def stated_answer(solution: str) -> str | None:
    """The answer that a worked solution marks, after #### or in a box. #### also starts a Markdown heading."""
    if "box" not in solution and "####" not in solution:
        return None
    box = next(_boxes(solution), None)
    for mark in reversed(list(_MARK.finditer(solution))):
        answer = mark.group(1).strip()
        if box and box.end > mark.start():
            break
        if re.fullmatch(r"-?\d{1,3}(,\d{3})+(\.\d+)?", answer):
            return answer.replace(",", "")
        prose = re.search(r"(?<![\\a-zA-Z{])[a-zA-Z]{3}", answer) and not re.match(r"[-$\\]*[\d.,]*\d [a-z]", answer)
        opens_section = solution[mark.end() :].strip() and not solution[: mark.start()].strip()
        if not (prose and (box or opens_section or _HEADING.match(answer))):
            return answer
    return _closing_boxes(solution)
