"""The choices of a multiple-choice row, written into its problem."""

import functools
import hashlib
import re
import string
from typing import Any

from lambertloss.errors import UserError
from lambertloss.problems.cells import nested_value
from lambertloss.problems.rows import Row, column_key

CHOICE_COLUMNS = ("choices", "options", "answer_choices", "answer_options")
_ONE_CHOICE = re.compile(r"([A-J])|(?i:(?:option|choice|op|answer)[ _-]?([a-j])|(?:option|choice)[ _-]?(\d))")
_WRONG_ANSWER = re.compile(r"(?:(?:incorrect|wrong)_?answer|distractor)(?:s|_?\d+)?")
_LABELLED = re.compile(r"\s*\(?([A-Ja-j])\s*[).:]")


def _listed(row: Row, column: str, value: Any) -> dict[str, Any]:
    """By label."""
    if isinstance(value, dict) and set(value) == {"text", "label"} and isinstance(value["text"], list):
        value = dict(zip(value["label"], value["text"], strict=False))
    if isinstance(value, list) and all(isinstance(item, dict) and {"text", "label"} <= set(item) for item in value):
        value = {item["label"]: item["text"] for item in value}
    if isinstance(value, list) and len(value) <= 26:
        value = dict(zip(string.ascii_uppercase, value, strict=False))
    if not isinstance(value, dict) or any(len(str(k)) > 2 or isinstance(v, (dict, list)) for k, v in value.items()):
        raise UserError(f"{row.place}: the column {column!r} is no plain list of choices; write them into the problem")
    return {label: str(item).strip() for label, item in value.items() if item not in (None, "")}


@functools.lru_cache(maxsize=256)
def may_have_choices(names: tuple[str, ...]) -> bool:
    return any(column_key(name) in CHOICE_COLUMNS or _ONE_CHOICE.fullmatch(name.strip()) for name in names)


def _found(row: Row) -> tuple[str, Any]:
    for name, value in row.fields.items():
        if column_key(name) in CHOICE_COLUMNS and value not in (None, "", []):
            printed = isinstance(value, str) and re.match(r"\s*[\[{]", value)
            return name, nested_value(row, value) if printed else value
    apart = {
        match.group(match.lastindex or 0).upper(): name
        for name in row.fields
        if (match := _ONE_CHOICE.fullmatch(name.strip()))
    }
    if (
        {"A", "B", "C"} <= apart.keys()
        or {"1", "2"} <= apart.keys()
        or {"A", "B"} <= {k for k, n in apart.items() if len(n) > 1}
    ):
        return ", ".join(apart.values()), {label: row.fields[apart[label]] for label in sorted(apart)}
    return "", None


def with_choices(row: Row, text: str, answers: tuple[str, ...], *, small_letters: bool = False) -> tuple[str, str]:
    """The problem, and the column that was added to it, if one was. `small_letters`: columns a, b, c are choices."""
    column, value = _found(row)
    if value is None and small_letters:
        names = sorted((name for name in row.fields if re.fullmatch("[a-j]", name.strip())), key=str.strip)
        label = str.upper if any(re.fullmatch("[A-J]", answer) for answer in answers) else str.lower
        column, value = ", ".join(names), {label(name.strip()): row.fields[name] for name in names}
    if value is None:
        return text, ""
    if isinstance(value, str):
        return (text, "") if value.strip() in text else (f"{text}\n\n{value.strip()}", column)
    choices = _listed(row, column, value)
    own_labels = [match and match.group(1).upper() for match in map(_LABELLED.match, choices.values())] == list(choices)
    for answer in answers:
        position = answer.isdecimal() and len(answer) < 3 and int(answer) <= len(choices) and answer not in choices
        if position and choices:  # some sets count from 0, some from 1, and some give the choice's text
            raise UserError(
                f"{row.place}: the answer {answer} could be a position in the column {column!r}; give its letter"
            )
    lines = [item if own_labels else f"({label}) {item}" for label, item in choices.items()]
    shown = all(re.search(rf"\b{re.escape(label)}\W{{1,9}}{re.escape(item)}", text) for label, item in choices.items())
    return (text, "") if shown or all(line in text for line in lines) else ("\n".join([text, "", *lines]), column)


@functools.lru_cache(maxsize=256)
def wrong_answer_columns(names: tuple[str, ...]) -> list[str]:
    return [name for name in names if _WRONG_ANSWER.fullmatch(column_key(name))]


def among_wrong_answers(row: Row, text: str, right: str) -> tuple[str, str] | None:
    """The problem with lettered options, and the right letter. The order follows from the texts alone."""
    wrong: list[Any] = []
    for name in wrong_answer_columns(tuple(row.fields)):
        value = row.fields[name]
        if isinstance(value, str) and column_key(name).endswith("s") and value.startswith("["):
            value = nested_value(row, value)
        wrong += value if isinstance(value, list) else [value]
    options = {right, *(str(item).strip() for item in wrong if item is not None)} - {""}
    if not 1 < len(options) <= 26:
        return None
    order = sorted(options, key=lambda option: hashlib.sha256(ascii((text, option)).encode()).digest())
    lines = [f"({letter}) {option}" for letter, option in zip(string.ascii_uppercase, order, strict=False)]
    return "\n".join([text, "", *lines]), string.ascii_uppercase[order.index(right)]
