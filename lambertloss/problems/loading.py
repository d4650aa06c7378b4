"""From rows to problems."""

import dataclasses
import functools
import itertools
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from lambertloss.errors import UserError
from lambertloss.problems.cells import nested_value
from lambertloss.problems.choices import _among_wrong_answers, _wrong_answer_columns, may_have_choices, with_choices
from lambertloss.problems.fields import PRINTED_OBJECT, field, matching, plain, trimmed
from lambertloss.problems.golds import Finder, ListRule, answer_cell, answers_of, is_empty, is_one_answer, written_out
from lambertloss.problems.rows import Row, column_key, read_rows
from lambertloss.problems.template import LITERAL_BRACES, Template
from lambertloss.problems.text_files import is_utf8
from lambertloss.rewards.answers import has_several_boxes, stated_answer
from lambertloss.rewards.functions import Needs, RowData

log = logging.getLogger(__name__)

# In order of preference.
PROBLEM_COLUMNS = ("problem", "question", "prompt", "messages", "query", "input", "instruction")
BODY_COLUMNS = ("body", "story", "passage", "context")  # what the question is about
SOLUTION_COLUMNS = ("solution", "output", "response")
ANSWER_COLUMNS = (
    *("answer", "answers", "final_answer", "expected_answer", "ground_truth", "gt", "gold", "reward_model"),
    *("target", "label", *SOLUTION_COLUMNS, "correct_answer"),
)
_PRINTED_MESSAGES = re.compile(r"""\s*\[\s*\{\s*['"](role|content)['"]""")


@dataclass(frozen=True, slots=True)
class Problem:
    place: str
    text: str
    answers: tuple[str, ...]  # any of them is right
    earlier: tuple[dict[str, str], ...] = ()  # chat messages before the question
    row: RowData | None = dataclasses.field(default=None, compare=False, repr=False)  # kept if a reward reads it

    @property
    def answer(self) -> str | list[str]:
        return self.answers[0] if len(self.answers) == 1 else list(self.answers)


def _message(row: Row, message: Any) -> dict[str, str]:
    if isinstance(message, dict):
        role, content = (field(row._replace(fields=message), key) for key in ("role", "content"))
        if isinstance(content, list) and all(isinstance(part, dict) and part.get("type") == "text" for part in content):
            content = "".join(part.get("text") or "" for part in content)
        if isinstance(role, str) and isinstance(content, str):
            return {"role": role.strip().lower(), "content": trimmed(content)}
    raise UserError(f"{row.place}: the problem must be text, or a list of messages with a role and text content")


def _is_chat(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_PRINTED_MESSAGES.match(value))
    return isinstance(value, list) and any(isinstance(item, dict) and "role" in map(column_key, item) for item in value)


def _question(row: Row, value: Any) -> tuple[str, tuple[dict[str, str], ...]]:
    if isinstance(value, str) and _PRINTED_MESSAGES.match(value):
        value = nested_value(row, value)
    if value is None or isinstance(value, str):
        return trimmed(value or ""), ()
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
        if body and (body := trimmed(body)) not in text:
            text, columns = f"{body} {text}" if name == "body" else f"{body}\n\n{text}", [name, *columns]
    text, choices = with_choices(row, text, answers)
    return text, columns + [choices] * bool(choices)


@functools.lru_cache(maxsize=256)
def _present(names: tuple[str, ...], wanted: tuple[str, ...]) -> list[str]:
    return [name for name in wanted if matching(names, name) or matching(names, name.partition(".")[0])]


def _row_data(row: Row, answer: Any, messages: list[dict[str, str]]) -> RowData:
    columns = dict(row.fields)
    for name in ("reward_model", "extra_info"):  # verl's objects, in a table that pandas saved
        if isinstance(columns.get(name), str) and PRINTED_OBJECT.match(columns[name]):
            columns[name] = nested_value(row, columns[name])
    return RowData(plain(columns), plain(answer), messages)


def _with_all_columns(problems: list[Problem]) -> None:
    """A column that only some rows have is None in the others, as in a table."""
    rows = [problem.row.columns for problem in problems if problem.row]
    names = dict.fromkeys(name for columns in rows for name in columns)
    for columns in rows:
        columns.update({name: None for name in names if name not in columns})


def _lacking_answers(problems: list[Problem], needs: Needs) -> set[str]:
    """The places of those that the rewards cannot grade."""

    def has_object(problem: Problem) -> bool:
        answer = problem.row.answer if problem.row and needs.answers != "always" else None
        return isinstance(answer, (dict, list)) and bool(answer)

    lacking = [problem.place for problem in problems if not (problem.answers or has_object(problem))]
    is_fine = needs.answers == "never" or (needs.answers == "if any" and len(lacking) == len(problems))
    return set() if is_fine else set(lacking)


@dataclass
class _Reader:
    """Turns one file's rows into problems, and notes how."""

    problem_columns: tuple[str, ...]
    answer_columns: tuple[str, ...]
    needs: Needs
    list_answers: ListRule = "auto"
    template: Template | None = None
    stated: Finder = stated_answer
    as_released: bool = False  # as run folders of formats 1 and 2 had it, so that their problems can be recognised

    def __post_init__(self) -> None:
        self.empty_columns: set[str] = set()
        self.used: dict[str, None] = {}
        self.lists: Counter[bool] = Counter()
        self.doubtful: list[str] = []

    def is_header(self, cells: list[str]) -> bool:
        names = tuple(cells)
        has_problem = bool(_present(names, self.problem_columns))
        if self.template:
            fields = self.template.names
            has_problem = all(_present(names, (name,)) or (name == "problem" and has_problem) for name in fields)
        return has_problem and bool(self.needs.answers != "always" or _present(names, self.answer_columns))

    def pass_over_empty_columns(self, first: Row, rows: Iterator[Row]) -> Iterator[Row]:
        """A column that is empty in the whole file hides no other. This reads ahead, usually by one row."""
        cell: Callable[[Row, str], Any]
        for wanted, cell in ((self.problem_columns, field), (self.answer_columns, answer_cell)):
            for name in _present(tuple(first.fields), wanted)[:-1]:
                rows, ahead = itertools.tee(rows)
                if not all(is_empty(cell(row, name)) for row in ahead):
                    break
                self.empty_columns.add(name)
        return rows

    def _columns(self, row: Row, wanted: tuple[str, ...]) -> list[str]:
        return [name for name in _present(tuple(row.fields), wanted) if name not in self.empty_columns]

    def _answers(self, row: Row, name: str, cell: Any) -> tuple[str, ...]:
        try:
            if isinstance(cell, list) and cell:
                whole = is_one_answer(cell, self.list_answers, self.needs.number_lists)
                self.lists[whole] += 1
                if whole:
                    return (written_out(row, cell),)
            return answers_of(row, cell, worked=name in SOLUTION_COLUMNS, stated=self.stated)
        except UserError:
            if self.needs.answers == "always" or not isinstance(cell, (dict, list)):
                raise
            return ()  # the reward gets the object itself

    def gold(self, row: Row) -> tuple[str, Any, tuple[str, ...]]:
        """The answer's column, its cell, and the texts that are right."""
        given = self._columns(row, self.answer_columns)
        # Only a worked solution may stand in for an empty answer: another column could mean something else.
        columns = given[:1] + [name for name in given[1:] if name == "solution"]
        if self.empty_columns & set(self.answer_columns):
            columns.reverse()  # a solution that marks its answer is surer than the next column
        for name in columns:
            cell = answer_cell(row, name)
            if (answers := self._answers(row, name, cell)) or (isinstance(cell, (dict, list)) and cell):
                return name, cell, answers
        return (columns[0], answer_cell(row, columns[0]), ()) if columns else ("", None, ())

    def _asked(self, row: Row, column: str) -> Any:
        """The problem's cell. A template may not use it, or may use it as plain data, such as a list to sort."""
        cell = field(row, column)
        if not self.template:
            if column == "input" and self.problem_columns == PROBLEM_COLUMNS and field(row, "instruction"):
                raise UserError(f"{row.place}: both instruction and input could be the problem; name --problem-column")
            return cell
        is_used = _present(self.template.names, ("problem", column))
        return cell if is_used and (isinstance(cell, str) or _is_chat(cell)) else None

    def _filled(self, row: Row, template: Template, problem: str) -> str:
        values = {name: field(row, name) for name in template.names}
        for name, value in values.items():
            if problem and (_is_chat(value) or (name == "problem" and value is None)):
                values[name] = problem
        return "" if any(value is None for value in values.values()) else template.fill(values)

    def problem(self, row: Row) -> Problem:
        """Its text or its answers may be empty."""
        names, parts = tuple(row.fields), self._columns(row, self.problem_columns)[:1]
        asked = self._asked(row, parts[0]) if parts else None
        text, earlier = _question(row, asked)
        column, cell, answers = self.gold(row)
        if isinstance(cell, str) and answers and has_several_boxes(cell):
            self.doubtful.append(f"{row.place}, read as {answers[0]}")

        # A template chooses its own columns, unless it asks for the problem as we would put it.
        by_hand = self.template and ("problem" not in self.template.names or _present(names, ("problem",)))
        if text and self.needs.joined and not by_hand and (answers or self.needs.answers != "always"):
            if _present(names, BODY_COLUMNS) or may_have_choices(names):
                text, parts = _whole_problem(row, text, answers, parts[0])
            wrong = [] if self.as_released or may_have_choices(names) else _wrong_answer_columns(names)
            if wrong and len(answers) == 1 and (lettered := _among_wrong_answers(row, text, answers[0])):
                text, cell = lettered
                answers, parts = (cell,), parts + wrong
        if self.template:
            text, parts = self._filled(row, self.template, text), list(self.template.names)
        if text.strip() and (answers or self.needs.answers != "always"):
            self.used[" + ".join(parts) + f" and {column}" * bool(column)] = None
        messages = [*earlier, {"role": "user", "content": text}] if _is_chat(asked) else []
        return Problem(row.place, text, answers, earlier, _row_data(row, cell, messages) if self.needs.rows else None)

    def report_lists(self, source: object) -> None:
        if self.lists:
            log.info(
                "%s: of the answers that are lists, %d were read as one whole answer and %d as alternatives; "
                "--list-answers overrides that",
                *(source, self.lists[True], self.lists[False]),
            )

    def nothing_found(self, first: Row) -> UserError:
        columns = f"the columns are {', '.join(first.fields)}"
        for name in self.template.names if self.template else ():
            if name != "problem" and field(first, name) is None:
                cause = f"prompt_template asks for {{{name}}}, and {columns}"
                return UserError(f"{first.place}: {cause}. Name one of those, or {LITERAL_BRACES}")
        if self.needs.answers != "always":
            remedy = "Name one with --problem-column, or give a --prompt-template"
            return UserError(f"{first.place}: no row has a problem; {columns}. {remedy}")
        return UserError(
            f"{first.place}: no row has both a problem and an answer; {columns}. Name the right ones with "
            "--problem-column and --answer-column. A reward that takes the row's columns needs no answer"
        )


def load_problems(
    source: str,
    *,
    problem_column: str | None = None,
    answer_column: str | None = None,
    encoding: str | None = None,
    or_usual: bool = False,
    joined: bool = True,
    stated: Finder = stated_answer,
    prompt_template: str = "",
    list_answers: ListRule = "auto",
    _needs: Needs = Needs(),  # noqa: B008
    _as_released: bool = False,
) -> list[Problem]:
    """The problems of a file or Hub set. Rows that are left out are counted in the log.

    `or_usual`: the names and the encoding were given for another file, so they apply only where they fit.
    `joined`: a body and choices become part of the problem.
    `stated`: finds the answer in a worked solution.
    """
    reader = _Reader(
        problem_columns=(problem_column, *PROBLEM_COLUMNS * or_usual) if problem_column else PROBLEM_COLUMNS,
        answer_columns=(answer_column, *ANSWER_COLUMNS * or_usual) if answer_column else ANSWER_COLUMNS,
        needs=_needs._replace(joined=joined and _needs.joined),
        list_answers="alternatives" if _as_released else list_answers,
        template=Template(prompt_template) if prompt_template else None,
        stated=stated,
        as_released=_as_released,
    )
    rows = read_rows(source, reader.is_header, None if encoding and or_usual and is_utf8(source) else encoding)
    if (first := next(rows, None)) is None:
        raise UserError(f"{source}: it has no rows")
    rows = itertools.chain([first], rows)
    everything = list(map(reader.problem, rows if _as_released else reader.pass_over_empty_columns(first, rows)))
    lacking = _lacking_answers(everything, _needs)
    problems, skipped = [], defaultdict(list)
    for problem in everything:
        if not problem.text.strip():
            skipped["an empty cell in the template" if prompt_template else "no problem text"].append(problem.place)
        elif problem.place in lacking:
            skipped["no answer"].append(problem.place)
        else:
            problems.append(problem)
    if not problems:
        raise reader.nothing_found(first)
    if answer_column and not or_usual and all(p.row and p.row.answer is None for p in problems):
        raise UserError(f"{first.place}: there is no column {answer_column}; name one of {', '.join(first.fields)}")
    _with_all_columns(problems)
    log.info("%s: %d problems, from the columns %s", source, len(problems), "; ".join(reader.used))
    reader.report_lists(source)
    if doubtful := reader.doubtful:
        log.warning(
            "%s: several boxed answers in %d solutions (%s); check them", source, len(doubtful), _first(doubtful)
        )
    for what, places in skipped.items():
        report_skipped(source, what, places)
    return problems
