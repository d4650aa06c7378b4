"""How a checkpoint knows its problems again."""

import hashlib
import re
from typing import Any

from lambertloss.errors import UserError
from lambertloss.problems.loading import Problem, load_problems
from lambertloss.problems.prompts import Prompt, make_prompts
from lambertloss.rewards.answers import last_box
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.task import read_problems


def training_problems(recipe: Recipe, **options: Any) -> list[Problem]:
    return read_problems(recipe.data, recipe, None, **options)


def digest_of(prompts: list[Prompt]) -> str:
    return hashlib.sha256(
        repr([(prompt.problem.text, prompt.problem.answers) for prompt in prompts]).encode()
    ).hexdigest()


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


def _released_digest(recipe: Recipe, tokenizer: Any, **options: Any) -> str:
    columns = recipe.model_dump(include={"problem_column", "answer_column", "encoding"})
    try:
        problems = load_problems(recipe.data, **columns, **options, _as_released=True)
    except UserError:  # no run can have begun on it then
        return ""
    return digest_of(make_prompts(recipe.data, problems, tokenizer, recipe))


def format_1_digest(recipe: Recipe, tokenizer: Any) -> str:
    """Of the same file as format 1's release read it: with no bodies or choices, and with simpler gold answers."""
    return _released_digest(recipe, tokenizer, joined=False, stated=_stated_in_format_1)


def _is_earlier_reading(digest: str, recipe: Recipe, tokenizer: Any) -> bool:
    """Format 2's release took every list as alternatives, and passed over no empty column."""
    return digest == _released_digest(recipe, tokenizer) or digest == format_1_digest(recipe, tokenizer)
