"""From problems to token ids, and from sampled ids to the text that is graded."""

import logging
import re
from typing import Any, NamedTuple, Protocol

from lambertloss.errors import UserError
from lambertloss.problems.loading import Problem, report_skipped

log = logging.getLogger(__name__)
INSTRUCTION = r"Reason step by step, and put your final answer in \boxed{}."
_OWN_FORMAT = re.compile(
    r"""(?i)last line of your (?:response|answer|reply)|answer:\s*[$<{\[]+\s*(?:answer|letter)"""
    r"""|after\s+["'`]?(?:####|answer:)"""
    r"|<answer>|(?:answer|result)\b[^.?]{0,40}(?:\\boxed\b|in a box|####)"
)


class PromptSettings(Protocol):
    instruction: str
    thinking: bool
    max_prompt_tokens: int


class Prompt(NamedTuple):
    problem: Problem
    tokens: list[int]
    opens_thinking: bool  # the template has already written <think>


def render(
    problem: Problem, tokenizer: Any, *, instruction: str, thinking: bool, chat: bool = True, ending: str = "\n"
) -> str:
    """The problem is only ever a value for the chat template, so braces in it stay text. `ending` follows bare text."""
    question = problem.text if instruction in problem.text else f"{problem.text}\n\n{instruction}"
    messages = [*problem.earlier, {"role": "user", "content": question}]
    if not (chat and tokenizer.chat_template):
        return "\n\n".join(message["content"] for message in messages) + ending
    try:
        return tokenizer.apply_chat_template(
            messages, tokenize=False, add_generation_prompt=True, enable_thinking=thinking
        )
    except Exception as error:  # a template can raise anything
        roles = ", ".join(message["role"] for message in messages)
        raise UserError(
            f"{problem.place}: the model's chat template refuses these messages ({roles}): {error}. "
            "Change the row, for example by moving a system message into the user's, or pass --chat false"
        ) from None


def _instruction_of(recipe: PromptSettings) -> str:
    """A template is the whole prompt, so only an instruction that the user chose is added to it."""
    is_whole = getattr(recipe, "prompt_template", "") and recipe.instruction == INSTRUCTION
    return "" if is_whole else recipe.instruction


def _asks_for_a_format(problem: Problem, instruction: str) -> bool:
    texts = (problem.text, *(message["content"] for message in problem.earlier if message["role"] == "system"))
    return instruction not in problem.text and any(map(_OWN_FORMAT.search, texts))


def make_prompts(source: str, problems: list[Problem], tokenizer: Any, recipe: PromptSettings) -> list[Prompt]:
    instruction, chat = _instruction_of(recipe), bool(getattr(recipe, "chat", True) and tokenizer.chat_template)
    ending = "" if getattr(recipe, "prompt_template", "") else "\n"
    if asking := next((problem for problem in problems if _asks_for_a_format(problem, instruction)), None):
        log.warning(
            "%s: this prompt asks for its own answer format, and gets the instruction as well. Take one of them out "
            "(--instruction ''); the maths reward reads only \\boxed{}",
            asking.place,
        )
    prompts, too_long = [], []
    for start in range(0, len(problems), 1024):
        some = problems[start : start + 1024]
        texts = [
            render(problem, tokenizer, instruction=instruction, thinking=recipe.thinking, chat=chat, ending=ending)
            for problem in some
        ]
        encoded = tokenizer(texts, add_special_tokens=not chat, verbose=False)["input_ids"]
        for problem, text, tokens in zip(some, texts, encoded, strict=True):
            if not tokens:
                raise UserError(f"{problem.place}: the tokenizer makes no token of this prompt; remove the row")
            if len(tokens) > recipe.max_prompt_tokens:
                too_long.append(problem.place)
            else:
                prompts.append(Prompt(problem, tokens, text.rstrip().endswith("<think>")))
    report_skipped(source, f"a prompt over max_prompt_tokens={recipe.max_prompt_tokens}", too_long)
    if not prompts:
        raise UserError(f"{source}: every prompt is too long; raise --max-prompt-tokens")
    return prompts


def completion_text(prompt: Prompt, tokens: list[int], tokenizer: Any, stop_ids: list[int]) -> str:
    # A head may have more rows than the tokenizer has tokens. Special tokens stay: </think> can be one.
    size = len(tokenizer)
    known = [token for token in tokens if token < size and token not in stop_ids]
    return "<think>" * prompt.opens_thinking + tokenizer.decode(known)
