"""How runs of formats 1 to 3 read their problems, so that their checkpoints know them again."""

import re
from collections.abc import Iterator
from typing import Any

from lambertloss.errors import UserError
from lambertloss.problems.golds import Finder, ListRule
from lambertloss.problems.loading import read_file, read_source
from lambertloss.problems.messages import Chat
from lambertloss.problems.prompts import make_prompts
from lambertloss.problems.reader import ANSWER_COLUMNS, PROBLEM_COLUMNS, Answer, Draft, Problem, Reader
from lambertloss.problems.rows import Row
from lambertloss.problems.template import Template
from lambertloss.rewards.answers import last_box, stated_answer
from lambertloss.rewards.functions import Needs
from lambertloss.rewards.grader import Grader
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.output.checkpoints import digest_of
from lambertloss.trainer.task import READING_KEYS


def training_problems(recipe: Recipe, **options: Any) -> list[Problem]:
    needs = Grader.for_recipe(recipe).needs
    return load_problems(recipe.data, **recipe.model_dump(include=READING_KEYS) | options, _needs=needs)


class _Format3Reader(Reader):
    """It took only the texts of a chat up to the question, and no column beside them."""

    def with_chat_columns(self, row: Row, chat: Chat, used: list[str]) -> tuple[Chat, dict[str, Any], list[str]]:
        earlier = tuple({"role": message["role"], "content": message["content"]} for message in chat.earlier)
        return Chat(chat.question, earlier), {}, []

    def has_small_letters(self, row: Row, answer: Answer) -> bool:
        return False


class _EarlierReader(_Format3Reader):
    def pass_over_empty_columns(self, first: Row, rows: Iterator[Row]) -> Iterator[Row]:
        return rows

    def with_wrong_answers(self, row: Row, draft: Draft, answer: Answer) -> tuple[Draft, Answer]:
        return draft, answer


def _stated_in_format_1(solution: str) -> str | None:
    if marked := re.search(r"(?<!#)####[ \t]*([^#\s][^\n]*)\s*\Z", solution[-1000:]):
        answer = marked.group(1).strip()
        return (
            answer.replace(",", "")
            if re.fullmatch(r"-?\d{1,3}(,\d{3})+(\.\d+)?", answer)
            else last_box(answer) or answer
        )
    bare = re.match(r"(?s).*\\(?:boxed|fbox)(?![a-zA-Z])\s*([^\s$]*)", solution)
    return bare.group(1).rstrip(".,") if bare and not bare.group(1).startswith("{") else last_box(solution)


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
    """`read_source` under its released name. `_as_released` reads as formats 1 and 2 did."""
    needs = _needs._replace(joined=joined and _needs.joined)
    if _as_released:
        reader = _EarlierReader(
            problem_columns=(problem_column,) if problem_column else PROBLEM_COLUMNS,
            answer_columns=(answer_column,) if answer_column else ANSWER_COLUMNS,
            needs=needs,
            list_answers="alternatives",
            stated=stated,
        )
        return read_file(source, reader, encoding)
    return read_source(
        source,
        problem_column=problem_column,
        answer_column=answer_column,
        encoding=encoding,
        or_usual=or_usual,
        stated=stated,
        prompt_template=prompt_template,
        list_answers=list_answers,
        needs=needs,
    )


def _earlier_digest(recipe: Recipe, tokenizer: Any, *, joined: bool, stated: Finder) -> str:
    columns = recipe.model_dump(include={"problem_column", "answer_column", "encoding"})
    try:
        problems = load_problems(recipe.data, **columns, joined=joined, stated=stated, _as_released=True)
    except UserError:  # no run can have begun on it then
        return ""
    return digest_of(make_prompts(recipe.data, problems, tokenizer, recipe))


def format_1_digest(recipe: Recipe, tokenizer: Any) -> str:
    """With no bodies or choices, and with simpler gold answers."""
    return _earlier_digest(recipe, tokenizer, joined=False, stated=_stated_in_format_1)


def _format_3_digest(recipe: Recipe, tokenizer: Any) -> str:
    reader = _Format3Reader(
        problem_columns=(recipe.problem_column,) if recipe.problem_column else PROBLEM_COLUMNS,
        answer_columns=(recipe.answer_column,) if recipe.answer_column else ANSWER_COLUMNS,
        needs=Grader.for_recipe(recipe).needs,
        list_answers=recipe.list_answers,
        template=Template(recipe.prompt_template) if recipe.prompt_template else None,
    )
    return digest_of(make_prompts(recipe.data, read_file(recipe.data, reader, recipe.encoding), tokenizer, recipe))


def is_earlier_reading(digest: str, recipe: Recipe, tokenizer: Any) -> bool:
    if digest == _format_3_digest(recipe, tokenizer):
        return True
    format_2_digest = _earlier_digest(recipe, tokenizer, joined=True, stated=stated_answer)
    return digest in (format_2_digest, format_1_digest(recipe, tokenizer))
