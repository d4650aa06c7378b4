"""An answer's shape: its lists, tuples, relations, labels and words, down to single expressions."""

import re
from typing import NamedTuple

from lambertloss.rewards.maths.algebra import NAME
from lambertloss.rewards.maths.notation import FUNCTIONS, UPRIGHT, layout_free
from lambertloss.rewards.maths.units import split_unit

FLIPPED = {"<": ">", ">": "<", r"\le": r"\ge", r"\ge": r"\le", "=": "=", r"\ne": r"\ne"}
_AND_OR = rf"(?<![a-zA-Z\\]){UPRIGHT}?(?:and|or|AND|OR)(?![a-zA-Z])"
_RELATION = r"(<|>|=|\\(?:le|ge|ne|in|approx)(?![a-zA-Z]))"
_LABEL = re.compile(
    rf"(?:\\(?:angle|Delta)\s*)?(?:{NAME}(?:\s*\([\w, ]*\))?|[A-Z]{{2,4}}|[a-zA-Z]{{4,}})"
    r"|m?\s*\\angle\s*\{?\s*(?:[A-Z]\s*){1,3}\}?"
)
_SET_BUILDER = re.compile(
    r"\\\{\s*([a-jlmo-z])\s*(?:\\in\s*\\mathbb\{R\}\s*)?(?:\\mid(?![a-z])|\\middle\s*\||[|:])(.+)\\\}"
)
_CHOICE = re.compile(rf"{UPRIGHT}?(?:\(\s*{UPRIGHT}?([A-J])\s*\)[.:]?|([A-J])\s*[).:](?= |$))\s*(.*)")


class Node(NamedTuple):
    """`kind` is one of these, or the brackets of a tuple or interval, such as "[)".

    value, percent  `text` is an expression          list    `parts` in any order
    word, numeral   `text` must match                ratio   `parts` in order
    choice          `text` is the letter             named   `text` = the one part
    relation        `text` holds the signs between the parts
    """

    kind: str
    text: str = ""
    parts: tuple["Node", ...] = ()
    unit: str | None = None


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Like `re.split`: a separator in a group is kept."""
    pieces, depth, start = [], 0, 0
    for match in re.finditer(rf"(?P<cut>{separator})|(?P<open>\\begin|[(\[{{])|\\end|[)\]}}]", text):
        if match.group("cut") is None:
            depth += 1 if match.group("open") else -1
        elif depth == 0:
            pieces += [text[start : match.start()], *match.groups()[1:-1]]
            start = match.end()
    return [piece.strip() for piece in (*pieces, text[start:])]


def _is_word(letters: str) -> bool:
    """Rather than a product of variables, such as xy, abc or mgh."""
    if len(letters) < 2 or re.fullmatch(rf"pi|inf|infinity|{FUNCTIONS}", letters):
        return False
    if not letters.islower() or letters in ("no", "on"):
        return True
    consecutive = "".join(sorted(letters)) in "abcdefghijklmnopqrstuvwxyz"
    return len(letters) > 2 and not consecutive and bool(re.search("[aeiouy]", letters))


def _word(text: str) -> Node | None:
    plain = text.replace(UPRIGHT, "").strip()
    if not re.fullmatch(r"[a-zA-Z]+(?:[ '-][a-zA-Z]{2,})*", plain) or not any(map(_is_word, re.findall(r"\w+", plain))):
        return None
    prose = re.fullmatch(r"[A-Za-z][a-z '-]{2,}|(?:[A-Z][a-z]+ ?){2,}|No|NO|YES|TRUE|FALSE", plain)
    return Node("word", plain.lower() if prose and re.search("[aeiouyAEIOU]", plain) else plain)


def _single(text: str) -> Node:
    if word := _word(text):
        return word
    text, unit = split_unit(text)
    text = text.strip()
    if based := re.fullmatch(r"(-?)\(?([\dA-F.]*\d[\dA-F.]*)\)?\s*_\s*\{?\(?(\d+)\)?\}?", text):
        sign, digits, base = based.groups()
        if digits[0].isdigit() or int(base) > 10:
            return (
                Node("value", sign + digits) if base == "10" else Node("numeral", f"{sign}{digits.lstrip('0')}_{base}")
            )
    if len(terms := split_outside_brackets(text, ":")) > 1:
        # 4:05 is not 4:5.
        parts = (
            Node("numeral", t) if n and re.fullmatch(r"0\d+", t) else Node("value", t) for n, t in enumerate(terms)
        )
        return Node("ratio", layout_free(text), tuple(parts), unit)
    if text.endswith(r"\%"):
        return Node("percent", text[:-2], unit=unit)
    runs = re.findall(rf"(?<![\\a-zA-Z{{{UPRIGHT}])(?<!_\{{ )({UPRIGHT}?)([a-zA-Z]+)", text)
    if any(
        _is_word(letters) and (upright or (len(letters) > 3 and letters[1:].islower())) for upright, letters in runs
    ):
        return Node("word", layout_free(text), unit=unit)  # prose, which is no product of its letters
    return Node("value", text, unit=unit)


def _described_set(text: str) -> Node | None:
    """`{x | x < 1}` says what `x < 1` does. The letters n and k suggest whole numbers, and are left alone."""
    if not (match := _SET_BUILDER.fullmatch(text)):
        return None
    condition = parse(match.group(2).strip())
    cases = condition.parts if (condition.kind, condition.text) == ("list", "or") else (condition,)
    variable = Node("value", match.group(1))
    return condition if all(case.kind == "relation" and variable in case.parts for case in cases) else None


def _bracketed(text: str) -> Node | None:
    if text == r"\mathbb{R}":
        return parse(r"(-\infty, \infty)")
    match = re.fullmatch(r"([(\[]|\\?\{)(.*?)([)\]]|\\?\})", text)
    if not match or len(split_outside_brackets(text, r"(?<=[)\]}])(?=.)")) > 1:
        return None
    opening, inside, closing = match.groups()
    items = split_outside_brackets(inside, "[,;]")
    if opening == r"\{" or (opening == "{" and len(items) > 1):
        return Node("list", parts=tuple(part for item in items if item for part in _items(item)))
    return Node(opening + closing, parts=tuple(map(_item, items))) if len(items) > 1 else None


def _label(text: str) -> str | None:
    text = text.replace(UPRIGHT, "").strip()
    names = split_outside_brackets(text[1:-1], ",") if re.fullmatch(r"\(.*,.*\)", text) else [text]
    return re.sub("[{}]", "", layout_free(text)) if all(_LABEL.fullmatch(name) for name in names) else None


def _relation(sides: list[str], signs: list[str]) -> Node:
    if len(sides) == 2 and signs == ["="] and _label(sides[1]) and not re.search("[a-zA-Z]", sides[0]):
        sides = sides[::-1]
    label = _label(sides[0])
    if signs[-1] == r"\approx" and re.fullmatch(r"-?[\d.]+", split_unit(sides[-1])[0].strip()):
        if label and len(sides) == 2:
            signs = ["="]
        else:  # the exact value stands before it
            return _relation(sides[:-1], signs[:-1]) if len(signs) > 1 else _item(sides[0])
    if label and signs[0] in ("=", r"\in") and set(signs[1:]) <= {"="}:
        return Node("named", label, (_relation(sides[1:], signs[1:]) if signs[1:] else _item(sides[1]),))
    return Node("relation", " ".join(signs), tuple(map(_item, sides)))


def _item(text: str) -> Node:
    if choice := _CHOICE.fullmatch(text):
        letter, rest = choice.group(1) or choice.group(2), choice.group(3)
        if not re.search(rf"\(\s*{UPRIGHT}?[A-J]\s*\)|^{UPRIGHT}?[A-J]$|\b[A-J]\)|^[+*/^=]", rest):
            return Node("choice", letter, (_item(rest),) if rest else ())
        return Node("word", layout_free(text))
    if len(pieces := split_outside_brackets(text, _RELATION)) > 1:
        return _relation(pieces[::2], pieces[1::2])
    if len(pieces := split_outside_brackets(text, r"\\cup(?![a-zA-Z])")) > 1:
        return Node("list", "or", tuple(map(_item, pieces)))
    return _described_set(text) or _bracketed(text) or _single(text)


def _items(text: str) -> list[Node]:
    if text.count(r"\pm") == 1 and not (text.startswith(r"\{") or r"\in " in text):
        return [_item(text.replace(r"\pm", sign)) for sign in "+-"]
    return [_item(text)]


def _share_label(parts: tuple[Node, ...]) -> tuple[Node, ...]:
    """In `(m,n) = (1,2), (3,4)` the names hold for each pair."""
    labelled = list(parts[:1])
    for part in parts[1:]:
        last = labelled[-1]
        follows = last.kind == "named" and last.text.startswith("(") and part.kind == "()"
        labelled.append(Node("named", last.text, (part,)) if follows else part)
    return tuple(labelled)


def parse(text: str) -> Node:
    """Of a canonical text."""
    pieces = split_outside_brackets(text, rf"(?:,\s*)?{_AND_OR}|[,;]")
    parts = _share_label(tuple(part for piece in pieces for part in _items(piece)))
    joined = "or" if len(split_outside_brackets(text, r"(?<![a-zA-Z\\])(?:or|OR)(?![a-zA-Z])")) > 1 else ""
    return parts[0] if len(parts) == 1 else Node("list", joined or "bare", parts)
