"""From problems to token ids, and from sampled ids to the text that is graded."""

import logging
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from lambertloss.arguments import read_fields
from lambertloss.errors import UserError, WarnOnce
from lambertloss.problems.chat_template import ChatTemplate
from lambertloss.problems.loading import Problem, report_skipped
from lambertloss.problems.messages import Message
from lambertloss.rewards.thinking import opened_thinking

log = logging.getLogger(__name__)
INSTRUCTION = r"Reason step by step, and put your final answer in \boxed{}."
_MOST_SHAPES = 200  # each takes a rendering for each of its parts
_OWN_FORMAT = re.compile(
    r"""(?i)last line of your (?:response|answer|reply)|answer:\s*[$<{\[]+\s*(?:answer|letter)"""
    r"""|after\s+["'`]?(?:####|answer:)"""
    r"|<answer>|(?:answer|result)\b[^.?]{0,40}(?:\\boxed\b|in a box|####)"
)


@dataclass(frozen=True)
class PromptOptions:
    """The recipe keys that shape a prompt."""

    instruction: str
    thinking: bool
    max_prompt_tokens: int
    chat: bool = True
    prompt_template: str = ""
    has_no_box: bool = False
    environment: str = ""

    @property
    def added_instruction(self) -> str:
        """A template is the whole prompt, so only an instruction that the user chose is added to it."""
        return "" if (self.prompt_template or self.has_no_box) and self.instruction == INSTRUCTION else self.instruction


class Prompt(NamedTuple):
    problem: Problem
    tokens: list[int]
    opens_thinking: bool  # the template has already written <think>, or its like


def messages_of(problem: Problem, instruction: str) -> list[Message]:
    question = problem.text if instruction in problem.text else f"{problem.text}\n\n{instruction}"
    return [*problem.earlier, {"role": "user", "content": question}, *problem.later]


def _rendered(problem: Problem, template: ChatTemplate, instruction: str) -> str:
    messages = messages_of(problem, instruction)
    try:
        return template.render(messages, problem.options or {})
    except Exception as error:  # a template can raise anything
        roles = ", ".join(message["role"] for message in messages)
        raise UserError(
            f"{problem.place}: the model's chat template refuses these messages ({roles}): {error}. "
            "Change the row, for example by moving a system message into the user's, or pass --chat false"
        ) from None


def render(
    problem: Problem, tokenizer: Any, *, instruction: str, thinking: bool, chat: bool = True, ending: str = "\n"
) -> str:
    """The problem is only ever a value for the chat template, so braces in it stay text. `ending` follows bare text."""
    return _rendered(problem, ChatTemplate(tokenizer, thinking=thinking, is_used=chat, ending=ending), instruction)


class PromptWriter:
    """Each problem's prompt, with a word on whatever of it the model will not get."""

    def __init__(self, tokenizer: Any, recipe: object) -> None:
        self.options = options = read_fields(PromptOptions, recipe)
        ending = "" if options.prompt_template or options.environment else "\n"
        self.template = ChatTemplate(tokenizer, thinking=options.thinking, is_used=options.chat, ending=ending)
        self.instruction = options.added_instruction
        self.shapes: set[str] = set()  # of the chats that have been checked
        self.warn_once = WarnOnce(log)

    def _is_framed(self, problem: Problem) -> bool:
        """Whether its text has been through the template already."""
        if not (marks := [mark for mark in self.template.marks if mark in problem.text]):
            return False
        start = problem.text.removeprefix(self.template.tokenizer.bos_token or "").lstrip()
        is_framed = start.startswith(tuple(marks)) or problem.text.startswith(tuple(marks))
        if is_framed and (problem.earlier or problem.later or problem.options):
            raise UserError(f"{problem.place}: the question holds the chat template's {marks[0]}; remove those marks")
        if is_framed:
            message = "%s: this prompt holds the chat template's %s already, so it gets no template and no instruction"
        else:
            message = "%s: this prompt holds the chat template's %s, which the model will read as a mark of a turn"
        self.warn_once(message, problem.place, marks[0])
        return is_framed

    def _with_reply_start(self, text: str) -> str:
        """The reader has trimmed it, and it may stop after the user's turn."""
        start = self.template.reply_start
        shared = max(count for count in range(len(start) + 1) if text.endswith(start[:count]))
        is_further = not shared and start.strip() and text.rfind(start.strip()) >= 0  # it has begun the reply
        return text if is_further else text + start[shared:]

    def _check_shown(self, problem: Problem) -> None:
        messages, options = messages_of(problem, self.instruction), problem.options or {}
        shape = repr(([(m["role"], [key for key in m if m[key]]) for m in messages], list(options)))
        if shape in self.shapes or len(self.shapes) > _MOST_SHAPES:
            return
        self.shapes.add(shape)
        cause = (
            "the model's chat template leaves out"
            if self.template.is_used
            else "without a chat template, the model gets no"
        )
        for number, key in self.template.unshown(messages, options):
            if (number, key) == (len(problem.earlier), "content"):
                raise UserError(f"{problem.place}: {cause} the question; mend the template, or pass --chat false")
            part = key if number is None else f"the {key} of a message with the role {messages[number]['role']}"
            self.warn_once(f"%s: {cause} {part.replace('%', '%%')}; move it into the user's words", problem.place)

    def text(self, problem: Problem) -> str:
        if self._is_framed(problem):
            return self._with_reply_start(problem.text)
        text = _rendered(problem, self.template, self.instruction)
        self._check_shown(problem)
        return text

    def prompts(self, problems: list[Problem]) -> list[Prompt]:
        texts = list(map(self.text, problems))
        encoded = self.template.tokenizer(texts, add_special_tokens=not self.template.is_used, verbose=False)
        return [
            Prompt(problem, tokens, bool(opened_thinking(text[-100:])))
            for problem, text, tokens in zip(problems, texts, encoded["input_ids"], strict=True)
        ]


def _asks_for_a_format(problem: Problem, instruction: str) -> bool:
    texts = (problem.text, *(message["content"] for message in problem.earlier if message["role"] == "system"))
    return instruction not in problem.text and any(map(_OWN_FORMAT.search, texts))


def make_prompts(source: str, problems: list[Problem], tokenizer: Any, recipe: object) -> list[Prompt]:
    writer = PromptWriter(tokenizer, recipe)
    options, template, instruction = writer.options, writer.template, writer.instruction
    if not (options.thinking or template.knows("enable_thinking")):
        log.warning("thinking = false does nothing: no chat template with an enable_thinking switch is in use")
    if asking := next((problem for problem in problems if _asks_for_a_format(problem, instruction)), None):
        log.warning(
            "%s: this prompt asks for its own answer format, and gets the instruction as well. Take one of them out "
            "(--instruction ''); the maths reward reads only \\boxed{}",
            asking.place,
        )
    prompts, too_long = [], []
    for start in range(0, len(problems), 1024):
        for prompt in writer.prompts(problems[start : start + 1024]):
            if not (prompt.tokens or options.environment):
                raise UserError(f"{prompt.problem.place}: the tokenizer makes no token of this prompt; remove the row")
            if len(prompt.tokens) > options.max_prompt_tokens:
                too_long.append(prompt.problem.place)
            else:
                prompts.append(prompt)
    report_skipped(source, f"a prompt over max_prompt_tokens={options.max_prompt_tokens}", too_long)
    if not prompts:
        raise UserError(f"{source}: every prompt is too long; raise --max-prompt-tokens")
    return prompts


def completion_text(prompt: Prompt, tokens: list[int], tokenizer: Any, stop_ids: list[int]) -> str:
    # A head may have more rows than the tokenizer has tokens. Special tokens stay: </think> can be one.
    size = len(tokenizer)
    known = [token for token in tokens if token < size and token not in stop_ids]
    opening = (opened_thinking(tokenizer.decode(prompt.tokens[-32:])) or "<think>") if prompt.opens_thinking else ""
    return opening + tokenizer.decode(known)
