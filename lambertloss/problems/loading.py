"""From rows to problems."""

import functools
import logging
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lambertloss.errors import UserError
from lambertloss.problems.cells import nested_value
from lambertloss.problems.choices import may_have_choices, with_choices
from lambertloss.problems.rows import Number, Row, column_key, read_rows
from lambertloss.problems.text_files import is_utf8
from lambertloss.rewards.answers import has_several_boxes, stated_answer

log = logging.getLogger(__name__)
Finder = Callable[[str], str | None]

# In order of preference.
PROBLEM_COLUMNS = ("problem", "question", "prompt", "messages", "query", "input", "instruction")
BODY_COLUMNS = ("body", "story", "passage", "context")  # what the question is about
SOLUTION_COLUMNS = ("solution", "output", "response")
ANSWER_COLUMNS = (
    *("answer", "answers", "final_answer", "expected_answer", "ground_truth", "gt", "gold", "reward_model"),
    *("target", "label", *SOLUTION_COLUMNS),
)
_PRINTED_OBJECT = re.compile(r"""\s*\{\s*(['"])\w+\1\s*:""")
_PRINTED_MESSAGES = re.compile(r"""\s*\[\s*\{\s*['"](role|content)['"]""")


@dataclass(frozen=True, slots=True)
class Problem:
    place: str
    text: str
    answers: tuple[str, ...]  # any of them is right
    earlier: tuple[dict[str, str], ...] = ()  # chat messages before the question

    @property
    def answer(self) -> str | list[str]:
        return self.answers[0] if len(self.answers) == 1 else list(self.answers)


@functools.lru_cache(maxsize=256)
def _matching(names: tuple[str, ...], wanted: str) -> list[str]:
    return [name for name in names if column_key(name) == column_key(wanted)]


def field(row: Row, wanted: str) -> Any:
    """A column in any letter case, or None. Dots reach into nested objects."""
    names = _matching(tuple(row.fields), wanted)
    if len(names) > 1 and any(row.fields[name] != row.fields[names[0]] for name in names):
        raise UserError(f"{row.place}: the columns {names[0]!r} and {names[1]!r} disagree; remove or rename one")
    if names:
        return row.fields[names[0]]
    outer, dot, inner = wanted.partition(".")
    nested = field(row, outer) if dot else None
    if isinstance(nested, str) and _PRINTED_OBJECT.match(nested):
        nested = nested_value(row, nested)
    return field(row._replace(fields=nested), inner) if isinstance(nested, dict) else None


def _text(value: str) -> str:
    return value.replace("\r\n", "\n").strip()


def answers_of(row: Row, value: Any, *, worked: bool = False, stated: Finder = stated_answer) -> tuple[str, ...]:
    """`worked`: the value is a whole solution, which is no answer unless it marks one or is a single term."""
    if isinstance(value, str) and _PRINTED_OBJECT.match(value) and "ground_truth" in value:
        value = nested_value(row, value)
    if isinstance(value, dict):
        if (truth := field(row._replace(fields=value), "ground_truth")) is None and "ground_truth" not in value:
            raise UserError(f"{row.place}: the answer is an object; name its field, as in --answer-column a.b")
        return answers_of(row, truth, stated=stated)
    if isinstance(value, list):
        return tuple(answer for item in value for answer in answers_of(row, item, worked=worked, stated=stated))
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ()
    if isinstance(value, (float, Number)):
        return (str(value).removesuffix(".0"),)
    text = _text(str(value))
    if row.decimal_commas and re.fullmatch(r"-?\d+,\d+", text):
        remedy = "write a decimal with a point, thousands with no mark, and a list with a space after each comma"
        raise UserError(f"{row.place}: the answer {text} is ambiguous in a file with semicolons; {remedy}")
    answer = stated(text) or ("" if worked and re.search(r"\s", text) else text)
    return (answer,) if answer else ()


def _message(row: Row, message: Any) -> dict[str, str]:
    if isinstance(message, dict):
        role, content = (field(row._replace(fields=message), key) for key in ("role", "content"))
        if isinstance(content, list) and all(isinstance(part, dict) and part.get("type") == "text" for part in content):
            content = "".join(part.get("text") or "" for part in content)
        if isinstance(role, str) and isinstance(content, str):
            return {"role": role.strip().lower(), "content": _text(content)}
    raise UserError(f"{row.place}: the problem must be text, or a list of messages with a role and text content")


def _question(row: Row, value: Any) -> tuple[str, tuple[dict[str, str], ...]]:
    if isinstance(value, str) and _PRINTED_MESSAGES.match(value):
        value = nested_value(row, value)
    if value is None or isinstance(value, str):
        return _text(value or ""), ()
    messages = [_message(row, message) for message in (value if isinstance(value, list) else [value])]
    while messages and messages[-1]["role"] != "user":  # a recorded reply would give the answer away
        messages.pop()
    return (messages[-1]["content"], tuple(messages[:-1])) if messages else ("", ())


def _first(places: list[str]) -> str:
    return "; ".join(places[:3]) + ("; ..." if len(places) > 3 else "")


def report_skipped(source: str, what: str, places: list[str]) -> None:
    if places:
        shown = _first(places)
        log.warning("%s: left out %d row%s with %s (%s)", source, len(places), "s" * (len(places) > 1), what, shown)


def _whole_problem(row: Row, text: str, answers: tuple[str, ...], asked: str) -> tuple[str, list[str]]:
    """With the story and the choices that some sets keep apart, and the columns that it is made of."""
    columns = [asked]
    for name in BODY_COLUMNS:
        body = field(row, name) if column_key(asked) != name else None
        if body is not None and not isinstance(body, str):
            raise UserError(f"{row.place}: the column {name!r} is not text; write it into the problem, or rename it")
        if body and (body := _text(body)) not in text:
            text, columns = f"{body} {text}" if name == "body" else f"{body}\n\n{text}", [name, *columns]
    text, choices = with_choices(row, text, answers)
    return text, columns + [choices] * bool(choices)


def _answer_cell(row: Row, name: str) -> Any:
    value = field(row, name)
    printed_list = isinstance(value, str) and value.startswith(("['", '["')) and column_key(name) == "answers"
    return nested_value(row, value) if printed_list else value


def load_problems(
    source: str,
    *,
    problem_column: str | None = None,
    answer_column: str | None = None,
    encoding: str | None = None,
    or_usual: bool = False,
    joined: bool = True,
    stated: Finder = stated_answer,
) -> list[Problem]:
    """The problems of a file or Hub set. Rows that are left out are counted in the log.

    `or_usual`: the names and the encoding were given for another file, so they apply only where they fit.
    `joined`: a body and choices become part of the problem.
    `stated`: finds the answer in a worked solution.
    """
    problem_columns = (problem_column, *PROBLEM_COLUMNS * or_usual) if problem_column else PROBLEM_COLUMNS
    answer_columns = (answer_column, *ANSWER_COLUMNS * or_usual) if answer_column else ANSWER_COLUMNS
    encoding = None if encoding and or_usual and is_utf8(source) else encoding

    @functools.lru_cache(maxsize=256)
    def present(names: tuple[str, ...], wanted: tuple[str, ...]) -> list[str]:
        return [name for name in wanted if _matching(names, name) or _matching(names, name.partition(".")[0])]

    def is_header(names: list[str]) -> bool:
        return bool(present(tuple(names), problem_columns) and present(tuple(names), answer_columns))

    problems, used, first = [], {}, None
    doubtful: list[str] = []
    skipped: dict[str, list[str]] = {"no problem text": [], "no answer": []}
    for row in read_rows(source, is_header, encoding):
        first, names = first or row, tuple(row.fields)
        asked, given = present(names, problem_columns)[:1], present(names, answer_columns)
        text, earlier = _question(row, field(row, asked[0]) if asked else None)
        if asked == ["input"] and not problem_column and field(row, "instruction"):
            raise UserError(f"{row.place}: both instruction and input could be the problem; name --problem-column")
        # Only a worked solution may stand in for an empty answer: another column could mean something else.
        columns = given[:1] + [name for name in given[1:] if name == "solution"]
        found = (
            (name, answers_of(row, _answer_cell(row, name), worked=name in SOLUTION_COLUMNS, stated=stated))
            for name in columns
        )
        column, answers = next((pair for pair in found if pair[1]), (None, ()))
        if text and answers:
            apart = present(names, BODY_COLUMNS) or may_have_choices(names)
            text, parts = _whole_problem(row, text, answers, asked[0]) if joined and apart else (text, asked)
            problems.append(Problem(row.place, text, answers, earlier))
            used[f"{' + '.join(parts)} and {column}"] = True
            if isinstance(solution := field(row, str(column)), str) and has_several_boxes(solution):
                doubtful.append(f"{row.place}, read as {answers[0]}")
        else:
            skipped["no answer" if text else "no problem text"].append(row.place)
    if first is None:
        raise UserError(f"{source}: it has no rows")
    if not problems:
        raise UserError(
            f"{first.place}: no row has both a problem and an answer; the columns are {', '.join(first.fields)}. "
            "Name the right ones with --problem-column and --answer-column"
        )
    log.info("%s: %d problems, from the columns %s", source, len(problems), "; ".join(used))
    if doubtful:
        log.warning(
            "%s: several boxed answers in %d solutions (%s); check them", source, len(doubtful), _first(doubtful)
        )
    for what, places in skipped.items():
        report_skipped(source, what, places)
    return problems
