"""From problems to token ids, and from sampled ids to the text that is graded."""

import logging
import re
from typing import Any, NamedTuple, Protocol

from lambertloss.errors import UserError
from lambertloss.problems.loading import Problem, report_skipped

log = logging.getLogger(__name__)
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


def render(problem: Problem, tokenizer: Any, *, instruction: str, thinking: bool) -> str:
    """The problem is only ever a value for the template, so braces in it stay text."""
    question = problem.text if instruction in problem.text else f"{problem.text}\n\n{instruction}"
    messages = [*problem.earlier, {"role": "user", "content": question}]
    if not tokenizer.chat_template:
        return "\n\n".join(message["content"] for message in messages) + "\n"
    return tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True, enable_thinking=thinking)


def _asks_for_a_format(problem: Problem, instruction: str) -> bool:
    texts = (problem.text, *(message["content"] for message in problem.earlier if message["role"] == "system"))
    return instruction not in problem.text and any(map(_OWN_FORMAT.search, texts))


def make_prompts(source: str, problems: list[Problem], tokenizer: Any, recipe: PromptSettings) -> list[Prompt]:
    if asking := next((problem for problem in problems if _asks_for_a_format(problem, recipe.instruction)), None):
        log.warning(
            "%s: this prompt asks for its own answer format, and gets the instruction as well. Take one of them out "
            "(--instruction ''); the maths reward reads only \\boxed{}",
            asking.place,
        )
    prompts, too_long = [], []
    for start in range(0, len(problems), 1024):
        some = problems[start : start + 1024]
        texts = [
            render(problem, tokenizer, instruction=recipe.instruction, thinking=recipe.thinking) for problem in some
        ]
        encoded = tokenizer(texts, add_special_tokens=not tokenizer.chat_template, verbose=False)["input_ids"]
        for problem, text, tokens in zip(some, texts, encoded, strict=True):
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
