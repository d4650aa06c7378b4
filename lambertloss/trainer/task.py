"""A recipe's problems and tools, read as its rewards need them and checked before any model loads."""

import logging
import re
from typing import Any

from lambertloss.arguments import read_fields
from lambertloss.episodes.toolbox import Toolbox
from lambertloss.episodes.turn_format import shows_tools
from lambertloss.errors import UserError
from lambertloss.problems.chat_template import ChatTemplate
from lambertloss.problems.loading import Problem, read_source
from lambertloss.problems.prompts import INSTRUCTION, PromptOptions
from lambertloss.rewards.functions import RowData
from lambertloss.rewards.grader import Grader
from lambertloss.trainer.config import Recipe, flag
from lambertloss.trainer.model.loading import load_tokenizer
from lambertloss.trainer.model.model_files import locate

log = logging.getLogger(__name__)
READING_KEYS = {"problem_column", "answer_column", "encoding", "prompt_template", "list_answers"}


def read_problems(source: str, recipe: Recipe, grader: Grader | None, **options: Any) -> list[Problem]:
    if recipe.environment and not source:
        row = RowData({"prompt": [{"role": "user", "content": ""}]}, None, [])  # as TRL gives it to reset
        return [Problem("the environment's own problem", "", (), row=row)]
    grader = grader or Grader.for_recipe(recipe)
    options = recipe.model_dump(include=READING_KEYS) | options
    return read_source(source, **options, needs=grader.needs, needs_question=not recipe.environment)


def load_toolbox(recipe: Recipe, grader: Grader) -> Toolbox | None:
    """The grader gets the environment's reward, if it has one."""
    if not recipe.has_turns:
        return None
    template = ChatTemplate(load_tokenizer(locate(recipe.model).tokenizer), is_used=recipe.chat)
    toolbox = Toolbox(recipe, can_call=shows_tools(template))
    if toolbox.reward_name:
        grader.add_environment_reward(toolbox.reward_name)
    return toolbox


def with_tools(problems: list[Problem], toolbox: Toolbox | None) -> list[Problem]:
    if toolbox and toolbox.options.environment:
        toolbox.reset_arguments(problems[0])  # refuses a file that lacks one
    return list(map(toolbox.with_schemas, problems)) if toolbox else problems


def check_task(recipe: Recipe, grader: Grader, *files: list[Problem]) -> None:
    if grader.has_math and not files[0][0].answers:
        raise UserError("the maths reward needs problems with answers; give --data, or choose another --reward")
    for problems in files:
        grader.check_problems(problems)
    instruction = read_fields(PromptOptions, recipe).added_instruction
    if instruction == INSTRUCTION and not grader.has_math:
        log.warning(
            'each prompt ends with the instruction "%s", which is for the maths reward. If yours reads no box, pass '
            "--instruction '' or a --prompt-template",
            INSTRUCTION,
        )
    if grader.has_math and recipe.prompt_template and "boxed" not in instruction + files[0][0].text:
        log.warning("the maths reward reads only \\boxed{}, and prompt_template does not ask for that")
    for key, texts in (("stop", recipe.stop), ("prompt_template", [recipe.prompt_template])):
        if any(re.search(r"\\n(?![a-z])", text) for text in texts):
            log.warning("%s holds a backslash and an n, not a line break; in bash, write one as $'\\n'", flag(key))
