"""How a checkpoint knows its problems again."""

import hashlib
import re
from typing import Any

from lambertloss.problems.loading import Problem, load_problems
from lambertloss.problems.prompts import Prompt, make_prompts
from lambertloss.rewards.answers import last_box
from lambertloss.trainer.config import Recipe


def training_problems(recipe: Recipe, **options: Any) -> list[Problem]:
    return load_problems(
        recipe.data, **recipe.model_dump(include={"problem_column", "answer_column", "encoding"}), **options
    )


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


def format_1_digest(recipe: Recipe, tokenizer: Any) -> str:
    """Of the same file as format 1's release read it: with no bodies or choices, and with simpler gold answers."""
    problems = training_problems(recipe, joined=False, stated=_stated_in_format_1)
    return digest_of(make_prompts(recipe.data, problems, tokenizer, recipe))
