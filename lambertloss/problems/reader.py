"""From one row to one problem, a small step at a time. `Reader.problem` lists the steps."""

import dataclasses
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from lambertloss.errors import UserError
from lambertloss.problems.cells import nested_value
from lambertloss.problems.choices import among_wrong_answers, may_have_choices, with_choices, wrong_answer_columns
from lambertloss.problems.fields import PRINTED_OBJECT, field, matching, plain, trimmed
from lambertloss.problems.golds import Finder, ListRule, answer_cell, answers_of, is_empty, is_one_answer, written_out
from lambertloss.problems.messages import (
    OPTION_COLUMNS,
    SYSTEM_COLUMNS,
    Chat,
    Message,
    chat_of,
    is_chat,
    refuse_media,
    template_options,
    with_system,
)
from lambertloss.problems.rows import Row, column_key
from lambertloss.problems.template import Template
from lambertloss.rewards.answers import has_several_boxes, stated_answer
from lambertloss.rewards.functions import Needs, RowData

# In order of preference.
PROBLEM_COLUMNS = ("problem", "question", "prompt", "messages", "query", "input", "instruction")
BODY_COLUMNS = ("body", "story", "passage", "context")  # what the question is about
SOLUTION_COLUMNS = ("solution", "output", "response")
ANSWER_COLUMNS = (
    *("answer", "answers", "final_answer", "expected_answer", "ground_truth", "gt", "gold", "reward_model"),
    *("target", "label", *SOLUTION_COLUMNS, "correct_answer"),
)


@dataclass(frozen=True, slots=True)
class Problem:
    place: str
    text: str
    answers: tuple[str, ...]  # any of them is right
    earlier: tuple[Message, ...] = ()  # chat messages before the question
    row: RowData | None = dataclasses.field(default=None, compare=False, repr=False)  # kept if a reward reads it
    later: tuple[Message, ...] = ()  # and after it
    options: dict[str, Any] | None = dataclasses.field(default=None, hash=False)  # for the chat template

    @property
    def answer(self) -> str | list[str]:
        return self.answers[0] if len(self.answers) == 1 else list(self.answers)


class Draft(NamedTuple):
    """A problem's text so far, and the columns that it is made of."""

    text: str
    columns: list[str]


class Answer(NamedTuple):
    column: str
    cell: Any
    texts: tuple[str, ...]  # any of them is right


@functools.lru_cache(maxsize=256)
def _present(names: tuple[str, ...], wanted: tuple[str, ...]) -> list[str]:
    return [name for name in wanted if matching(names, name) or matching(names, name.partition(".")[0])]


@functools.lru_cache(maxsize=256)
def _others(names: tuple[str, ...], used: tuple[str, ...]) -> list[str]:
    """`used` may name a nested field, or several columns at once."""
    keys = {column_key(part) for name in used for part in (name, name.partition(".")[0], *name.split(", "))}
    return [name for name in names if column_key(name) not in keys]


def _row_data(row: Row, answer: Any, messages: list[Message]) -> RowData:
    columns = dict(row.fields)
    for name in ("reward_model", "extra_info"):  # verl's objects, in a table that pandas saved
        if isinstance(columns.get(name), str) and PRINTED_OBJECT.match(columns[name]):
            columns[name] = nested_value(row, columns[name])
    return RowData(plain(columns), plain(answer), messages)


def _with_body(row: Row, draft: Draft) -> Draft:
    """Some sets keep the story apart from the question."""
    text, columns = draft
    for name in _present(tuple(row.fields), BODY_COLUMNS):
        body = field(row, name) if column_key(draft.columns[0]) != name else None
        if body is not None and not isinstance(body, str):
            raise UserError(f"{row.place}: the column {name!r} is not text; write it into the problem, or rename it")
        if body and (body := trimmed(body)) not in text:
            text, columns = f"{body} {text}" if name == "body" else f"{body}\n\n{text}", [name, *columns]
    return Draft(text, columns)


def _with_own_choices(row: Row, draft: Draft, answer: Answer, small_letters: bool) -> Draft:
    text, column = with_choices(row, draft.text, answer.texts, small_letters=small_letters)
    return Draft(text, [*draft.columns, column] if column else draft.columns)


def _filled(row: Row, template: Template, problem: str) -> Draft:
    """Its text is empty if the row lacks a cell."""
    values = {name: field(row, name) for name in template.names}
    for name, value in values.items():
        if problem and (is_chat(value) or (name == "problem" and value is None)):
            values[name] = problem
    is_whole = all(value is not None for value in values.values())
    return Draft(template.fill(values) if is_whole else "", list(template.names))


@dataclass
class Reader:
    """Turns one file's rows into problems, and notes how."""

    problem_columns: tuple[str, ...]
    answer_columns: tuple[str, ...]
    needs: Needs
    list_answers: ListRule = "auto"
    template: Template | None = None
    stated: Finder = stated_answer
    makes_prompts: bool = True  # and not only what a reward needs
    needs_question: bool = True  # an environment may ask its own

    def __post_init__(self) -> None:
        self.empty_columns: set[str] = set()
        self.used: dict[str, None] = {}  # each way in which columns made a problem
        self.lists: Counter[bool] = Counter()  # of answers, by whether they were read whole
        self.doubtful: list[str] = []
        self.replies: list[str] = []  # the places of those that were dropped
        self.unread: dict[str, None] = {}  # columns with something that went into neither the prompt nor the answer

    def problem(self, row: Row) -> Problem:
        """Its text or its answers may be empty."""
        columns = self._columns(row, self.problem_columns)[:1]
        cell = self._problem_cell(row, columns[0]) if columns else None
        chat = chat_of(row, cell)
        draft, answer = Draft(chat.question, columns), self.answer(row)
        self._note_doubt(row, answer)

        if self._is_usable(draft, answer) and self._joins_columns(row):
            draft = _with_body(row, draft)
            if may_have_choices(tuple(row.fields)) or self.has_small_letters(row, answer):
                draft = _with_own_choices(row, draft, answer, self.has_small_letters(row, answer))
            else:
                draft, answer = self.with_wrong_answers(row, draft, answer)
        if self.template:
            draft = _filled(row, self.template, draft.text)
        chat, options, taken = self.with_chat_columns(row, chat, draft.columns)
        draft = Draft(draft.text, draft.columns + taken)
        if self._is_usable(draft, answer):
            self._note_rest(row, chat, [*columns, *draft.columns, answer.column])
            self.used[" + ".join(draft.columns) + (f" and {answer.column}" if answer.column else "")] = None

        messages = [*chat.earlier, {"role": "user", "content": draft.text}, *chat.later] if is_chat(cell) else []
        data = _row_data(row, answer.cell, messages) if self.needs.rows else None
        return Problem(row.place, draft.text, answer.texts, chat.earlier, data, chat.later, options or None)

    def with_chat_columns(self, row: Row, chat: Chat, used: list[str]) -> tuple[Chat, dict[str, Any], list[str]]:
        """Also the template's options, and the columns that were taken. A prompt_template chooses its own."""
        present = _present(tuple(row.fields), (*SYSTEM_COLUMNS, *OPTION_COLUMNS))
        if not (present and self.makes_prompts):
            return chat, {}, []
        taken = [name for name in present if not _present(tuple(used), (name,)) and not is_empty(field(row, name))]
        taken = [name for name in taken if name in OPTION_COLUMNS or not self.template]
        chat = with_system(row, chat, [name for name in taken if name in SYSTEM_COLUMNS])
        return chat, template_options(row, [name for name in taken if name in OPTION_COLUMNS]), taken

    def has_small_letters(self, row: Row, answer: Answer) -> bool:
        """Whether columns a, b and c are choices. They could as well be a sum's terms."""
        if not {"a", "b", "c"} <= {name.strip() for name in row.fields}:
            return False
        cells = {
            name.strip(): str(cell).strip() for name, cell in row.fields.items() if name.strip() in set("abcdefghij")
        }
        return any(text.lower() in cells or ("d" in cells and text in cells.values()) for text in answer.texts)

    def _note_rest(self, row: Row, chat: Chat, used: list[str]) -> None:
        if not self.makes_prompts:
            return
        self.replies += [row.place] * chat.has_reply
        rest = _others(tuple(row.fields), tuple(used))
        refuse_media(row, rest)
        self.unread |= {name: None for name in rest if name not in self.unread and not is_empty(row.fields[name])}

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

    def answer(self, row: Row) -> Answer:
        given = self._columns(row, self.answer_columns)
        # Only a worked solution may stand in for an empty answer: another column could mean something else.
        columns = given[:1] + [name for name in given[1:] if name == "solution"]
        if self.empty_columns & set(self.answer_columns):
            columns.reverse()  # a solution that marks its answer is surer than the next column
        for name in columns:
            cell = answer_cell(row, name)
            if (answers := self._answers(row, name, cell)) or (isinstance(cell, (dict, list)) and cell):
                return Answer(name, cell, answers)
        return Answer(columns[0], answer_cell(row, columns[0]), ()) if columns else Answer("", None, ())

    def _problem_cell(self, row: Row, column: str) -> Any:
        """A template may not use it, or may use it as plain data, such as a list to sort."""
        cell = field(row, column)
        if not self.template:
            if column == "input" and self.problem_columns == PROBLEM_COLUMNS and field(row, "instruction"):
                raise UserError(f"{row.place}: both instruction and input could be the problem; name --problem-column")
            return cell
        is_used = _present(self.template.names, ("problem", column))
        return cell if is_used and (isinstance(cell, str) or is_chat(cell)) else None

    def _note_doubt(self, row: Row, answer: Answer) -> None:
        if isinstance(answer.cell, str) and answer.texts and has_several_boxes(answer.cell):
            self.doubtful.append(f"{row.place}, read as {answer.texts[0]}")

    def _is_usable(self, draft: Draft, answer: Answer) -> bool:
        return bool(draft.text.strip() and (answer.texts or self.needs.answers != "always"))

    def _joins_columns(self, row: Row) -> bool:
        """A template chooses its own columns, unless it asks for the problem as we would put it."""
        if self.template and ("problem" not in self.template.names or _present(tuple(row.fields), ("problem",))):
            return False
        return self.needs.joined

    def with_wrong_answers(self, row: Row, draft: Draft, answer: Answer) -> tuple[Draft, Answer]:
        """They and the right one become lettered choices, and the answer becomes its letter."""
        wrong = wrong_answer_columns(tuple(row.fields))
        if wrong and len(answer.texts) == 1 and (lettered := among_wrong_answers(row, draft.text, answer.texts[0])):
            text, letter = lettered
            return Draft(text, draft.columns + wrong), Answer(answer.column, letter, (letter,))
        return draft, answer
