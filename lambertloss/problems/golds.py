"""From an answer's cell to the texts that are right."""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, Literal

from lambertloss.errors import UserError
from lambertloss.problems.cells import nested_value
from lambertloss.problems.fields import PRINTED_OBJECT, field, plain, trimmed
from lambertloss.problems.rows import Number, Row, column_key
from lambertloss.rewards.answers import stated_answer

Finder = Callable[[str], str | None]
ListRule = Literal["auto", "alternatives", "whole"]


def _unwrapped(row: Row, value: Any) -> Any:
    """verl keeps the answer in an object, under ground_truth."""
    if isinstance(value, str) and PRINTED_OBJECT.match(value) and "ground_truth" in value:
        value = nested_value(row, value)
    if isinstance(value, dict) and "ground_truth" in map(column_key, value):
        return _unwrapped(row, field(row._replace(fields=value), "ground_truth"))
    return value


def answer_cell(row: Row, name: str) -> Any:
    value = field(row, name)
    printed_list = isinstance(value, str) and value.startswith(("['", '["')) and column_key(name) == "answers"
    return _unwrapped(row, nested_value(row, value) if printed_list else value)


def is_empty(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or value in ([], {}) or (isinstance(value, float) and math.isnan(value))


def is_one_answer(items: list[Any], rule: ListRule, number_lists: bool = True) -> bool:
    """Rather than alternatives. Different numbers cannot all be right, but different spellings can."""
    if rule != "auto":
        return rule == "whole"
    if any(isinstance(item, list) for item in items):
        return True
    all_numbers = all(isinstance(item, (Number, int, float, Decimal)) for item in items)
    return number_lists and all_numbers and len(set(plain(items))) > 1


def written_out(row: Row, value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(written_out(row, item) for item in value)}]"
    return "".join(answers_of(row, value, stated=lambda _: None))


def answers_of(row: Row, value: Any, *, worked: bool = False, stated: Finder = stated_answer) -> tuple[str, ...]:
    """`worked`: the value is a whole solution, which is no answer unless it marks one or is a single term.

    A list is taken as alternatives.
    """
    value = _unwrapped(row, value)
    if isinstance(value, dict):
        remedy = "name its field, as in --answer-column a.b, or use a reward that takes the row's columns"
        raise UserError(f"{row.place}: the answer is an object; {remedy}")
    if isinstance(value, list):
        return tuple(answer for item in value for answer in answers_of(row, item, worked=worked, stated=stated))
    if is_empty(value):
        return ()
    if isinstance(value, (float, Number)):
        return (str(value).removesuffix(".0"),)
    text = trimmed(str(value))
    if row.decimal_commas and re.fullmatch(r"-?\d+,\d+", text):
        remedy = "write a decimal with a point, thousands with no mark, and a list with a space after each comma"
        raise UserError(f"{row.place}: the answer {text} is ambiguous in a file with semicolons; {remedy}")
    answer = stated(text) or ("" if worked and re.search(r"\s", text) else text)
    return (answer,) if answer else ()
