"""Whether an answer says what the gold one says. Where that is in doubt, it does not."""

import itertools
import re

import sympy

from lambertloss.rewards.maths import units
from lambertloss.rewards.maths.algebra import NAME, Value, parse_value, same_value
from lambertloss.rewards.maths.notation import UPRIGHT, layout_free
from lambertloss.rewards.maths.readings import readings
from lambertloss.rewards.maths.structure import FLIPPED, Node, parse

_INFINITY, _MINUS_INFINITY = Node("value", r"\infty"), Node("value", r"-\infty")


def _same_in_order(golds: tuple[Node, ...], answers: tuple[Node, ...]) -> bool:
    return len(golds) == len(answers) and all(map(same, golds, answers))


def _same_in_any_order(golds: tuple[Node, ...], answers: tuple[Node, ...]) -> bool:
    waiting = list(answers)
    if len(golds) != len(waiting):
        return False
    for gold in golds:
        if (match := next((answer for answer in waiting if same(gold, answer)), None)) is None:
            return False
        waiting.remove(match)
    return True


def _is_variable(node: Node) -> bool:
    return node.kind == "value" and bool(re.fullmatch(rf"{NAME}(?:\([a-z]\))?", node.text))


def _as_interval(node: Node) -> Node:
    """`1 < x <= 2` as x in (1, 2]."""
    signs, sides = node.text.split(), list(node.parts)
    if node.kind == "relation" and set(signs) <= {">", r"\ge"}:
        signs, sides = [FLIPPED[sign] for sign in reversed(signs)], sides[::-1]
    if node.kind != "relation" or not set(signs) <= {"<", r"\le"}:
        return node
    if len(sides) == 2 and _is_variable(sides[0]) != _is_variable(sides[1]):
        first = _is_variable(sides[0])
        signs, sides = (["<", *signs], [_MINUS_INFINITY, *sides]) if first else ([*signs, "<"], [*sides, _INFINITY])
    if len(sides) != 3 or not _is_variable(sides[1]):
        return node
    brackets = "(["[signs[0] != "<"] + ")]"[signs[1] != "<"]
    return Node("named", re.sub("[{} ]", "", sides[1].text), (Node(brackets, "range", (sides[0], sides[2])),))


def _as_tuple(node: Node) -> Node:
    """`x=3, y=1` as (x,y) = (3, 1)."""
    names = [part.text for part in node.parts if part.kind == "named"]
    if node.kind != "list" or not 1 < len(set(names)) == len(node.parts) or node.text == "or":
        return node
    parts = sorted(node.parts, key=lambda part: part.text)
    agreed = names == sorted(names) or set(names) <= set("xyz") or set(names) <= set("abcd")
    values = Node("()", "" if agreed else "unordered", tuple(part.parts[0] for part in parts))
    return Node("named", f"({','.join(sorted(names))})", (values,))


def _one_value(node: Node) -> Node:
    """`1/2 = 0.5` as 1/2."""
    chain = node.kind == "relation" and set(node.text.split()) == {"="}
    return node.parts[0] if chain and all(same(node.parts[0], part) for part in node.parts[1:]) else node


def _sides(node: Node) -> tuple[list[str], list[sympy.Expr]]:
    signs, parts = (
        (["="], (Node("value", node.text), *node.parts)) if node.kind == "named" else (node.text.split(), node.parts)
    )
    if any(part.kind != "value" for part in parts):
        raise ValueError("not an equation between expressions")
    values = [parse_value(part.text).expression for part in parts]
    return signs, [left - right for left, right in itertools.pairwise(values)]


def _same_relation(gold: Node, answer: Node) -> bool:
    (signs, gaps), (other_signs, other_gaps) = _sides(gold), _sides(answer)
    if len(signs) != len(other_signs):
        return False
    if any(
        node.kind == "named" and not parse_value(node.parts[0].text).expression.free_symbols for node in (gold, answer)
    ):
        return False  # 2x + 1 = 9 is not an answer where x = 4 is
    if len(signs) > 1 or not gaps[0].free_symbols:
        return signs == other_signs and _same_in_order(gold.parts, answer.parts)
    ratio = sympy.simplify(gaps[0] / other_gaps[0])
    if not (ratio.is_number and ratio.is_real and ratio != 0):
        return False
    return signs[0] == (other_signs[0] if ratio > 0 else FLIPPED[other_signs[0]])


def _in_order_of(label: str, named: Node) -> Node:
    """`(n,m) = (1,5)` as `(m,n) = (5,1)`."""
    wanted, names = label[1:-1].split(","), named.text[1:-1].split(",")
    if named.kind != "named" or not label.startswith("(") or wanted == names or sorted(set(wanted)) != sorted(names):
        return named

    def reordered(value: Node) -> Node:
        if value.kind == "list":
            return value._replace(parts=tuple(map(reordered, value.parts)))
        by_name = dict(zip(names, value.parts, strict=True))
        return value._replace(parts=tuple(by_name[name] for name in wanted))

    return Node("named", label, (reordered(named.parts[0]),))


def _same_named(gold: Node, answer: Node) -> bool:
    if gold.kind == "named":
        answer = _in_order_of(gold.text, answer)
    if gold.kind == answer.kind and gold.text == answer.text:
        return same(gold.parts[0], answer.parts[0])
    if {gold.kind, answer.kind} <= {"named", "relation"}:
        return _same_relation(gold, answer)
    named, other = (gold, answer) if gold.kind == "named" else (answer, gold)
    value = named.parts[0]
    if value.text == "unordered" or (named is gold and re.fullmatch("[A-Z]{2,}", value.text)):
        return False  # MR = MC is a statement, and not a label with its value
    if other.kind == "list" and value.kind == "()" and value.text != "range" and named is answer:
        other = Node("()", parts=other.parts)
    return same(value, other) if named is gold else same(other, value)


def _same_choice(gold: Node, answer: Node) -> bool:
    if gold.kind == answer.kind:
        return gold.text == answer.text and all(map(same, gold.parts, answer.parts))
    choice, other = (gold, answer) if gold.kind == "choice" else (answer, gold)
    if re.fullmatch("[A-J]", letter := other.text.replace(UPRIGHT, "")) and other.kind == "value":
        return letter == choice.text
    return any(same(value, other) if choice is gold else same(other, value) for value in choice.parts)


def _same_number(gold: Node, answer: Node) -> bool:
    a, b = parse_value(gold.text), parse_value(answer.text)
    if same_value(a, b):
        return True
    if gold.kind == answer.kind:
        return False
    percent, other = (a, b) if gold.kind == "percent" else (b, a)  # 25% answers "what share" too
    return same_value(Value(percent.expression / 100, percent.last_place and percent.last_place / 100), other)


def _is_ratios_fraction(ratio: Node, other: Node) -> bool:
    """1:2 is 1/2, written with the same terms. What could be a time is no fraction."""
    terms = ratio.text.split(":")
    spellings = ("/".join(terms), rf"\frac{{{'}{'.join(terms)}}}")
    return bool(re.fullmatch(r"\d+:(?![0-5]\d$)\d+", ratio.text)) and layout_free(other.text) in spellings


def _as_sequence(node: Node) -> Node:
    """`[4, 1, 2]` is no interval, so its brackets say no more than those of `(4, 1, 2)`."""
    nested = any(part.parts for part in node.parts)
    return node._replace(kind="()") if node.kind == "[]" and (len(node.parts) > 2 or nested) else node


def _same(gold: Node, answer: Node) -> bool:
    gold, answer = (_as_sequence(_as_tuple(_as_interval(_one_value(node)))) for node in (gold, answer))
    kinds = {gold.kind, answer.kind}
    if "choice" in kinds:
        return _same_choice(gold, answer)
    if "named" in kinds:
        return _same_named(gold, answer)
    if not units.compatible(gold.unit, answer.unit):
        return False
    if kinds <= {"value", "percent"}:
        return (gold.kind == answer.kind and gold.text == answer.text != "") or _same_number(gold, answer)
    if kinds == {"ratio", "value"}:
        return _is_ratios_fraction(gold, answer) or _is_ratios_fraction(answer, gold)
    if gold.kind == "list" and answer.kind != "list" and gold.text == "or":  # one value, spelled several ways
        return all(same(part, answer) for part in gold.parts)
    if "list" in kinds:
        if gold.kind == "()" and gold.text != "range" and answer.text == "bare":
            return _same_in_order(gold.parts, answer.parts)
        if gold.text == "or" != answer.text and any(_as_interval(part) != part for part in answer.parts):
            return False  # x < 1 and x > 2
        return _same_in_any_order(*(node.parts if node.kind == "list" else (node,) for node in (gold, answer)))
    if len(kinds) > 1:
        return False
    if gold.kind == "relation":
        return _same_relation(gold, answer)
    return _same_in_order(gold.parts, answer.parts) if gold.parts else gold.text == answer.text


def same(gold: Node, answer: Node) -> bool:
    try:
        return gold == answer or _same(gold, answer)
    except Exception:  # the parser raises bare ones
        return False


def _says(gold: str, answer: str) -> bool:
    if not answer:
        return False
    if layout_free(answer) == layout_free(gold):  # some answers are prose, or notation that does not parse
        return True
    try:
        return same(parse(gold), parse(answer))
    except (RecursionError, ValueError):
        return False


def is_right(answer: str, golds: list[str]) -> bool:
    pairs = dict.fromkeys(pair for gold in golds for pair in readings(gold, answer))
    return any(itertools.starmap(_says, pairs))
