"""A recipe's problems, read as its rewards need them and checked before any model loads."""

import logging
import re
from typing import Any

from lambertloss.problems.loading import Problem, load_problems
from lambertloss.problems.prompts import INSTRUCTION, _instruction_of
from lambertloss.rewards.grader import Grader
from lambertloss.trainer.config import Recipe, flag

log = logging.getLogger(__name__)
_READING = {"problem_column", "answer_column", "encoding", "prompt_template", "list_answers"}


def read_problems(source: str, recipe: Recipe, grader: Grader | None, **options: Any) -> list[Problem]:
    grader = grader or Grader.for_recipe(recipe)
    return load_problems(source, **recipe.model_dump(include=_READING) | options, _needs=grader._needs)


def check_task(recipe: Recipe, grader: Grader, *files: list[Problem]) -> None:
    for problems in files:
        grader._check(problems)
    instruction = _instruction_of(recipe)
    if instruction == INSTRUCTION and not grader._has_math:
        log.warning(
            'each prompt ends with the instruction "%s", which is for the maths reward. If yours reads no box, pass '
            "--instruction '' or a --prompt-template",
            INSTRUCTION,
        )
    if grader._has_math and recipe.prompt_template and "boxed" not in instruction + files[0][0].text:
        log.warning("the maths reward reads only \\boxed{}, and prompt_template does not ask for that")
    for key, texts in (("stop", recipe.stop), ("prompt_template", [recipe.prompt_template])):
        if any(re.search(r"\\n(?![a-z])", text) for text in texts):
            log.warning("%s holds a backslash and an n, not a line break; in bash, write one as $'\\n'", flag(key))
