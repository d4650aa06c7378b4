"""One prompt's turns, as token ids that only ever grow. A plain question is an episode of one turn."""

import dataclasses
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from lambertloss.arguments import read_fields
from lambertloss.episodes.seat import Seat
from lambertloss.episodes.toolbox import Result, Toolbox, encodable, failed
from lambertloss.episodes.turn_format import TurnFormat
from lambertloss.errors import WarnOnce
from lambertloss.problems.loading import Problem
from lambertloss.problems.messages import Message
from lambertloss.problems.prompts import Prompt, PromptWriter, completion_text, messages_of
from lambertloss.rewards.functions import Conversation
from lambertloss.rewards.thinking import opened_thinking
from lambertloss.sampling import Completion, Request, SamplerError
from lambertloss.sampling.endings import Endings
from lambertloss.sampling.interface import SampledPolicy
from lambertloss.sampling.truncation import WHOLE_VOCABULARY, Truncation
from lambertloss.sampling.vllm_setup import longest_sequence

log = logging.getLogger(__name__)
_LONGEST_TOKEN = 256  # characters; a result is cut where it has surely overrun, to spare tokenising the rest
_UNKNOWN = "unknown"  # the name of a call that has none


@dataclass(frozen=True)
class Limits:
    max_new_tokens: int
    max_turns: int = 0


class Rules:
    """What all episodes of a run share."""

    def __init__(self, policy: SampledPolicy, toolbox: Toolbox | None) -> None:
        self.tokenizer, self.toolbox = policy.tokenizer, toolbox
        self.limits, self.endings = read_fields(Limits, policy.recipe), Endings(policy)
        self.longest = longest_sequence(policy.recipe, policy.model.config)
        self.writer = PromptWriter(policy.tokenizer, policy.recipe)
        self.format = TurnFormat(self.writer.template, policy.stop_ids)
        self.warn_once = WarnOnce(log)
        if toolbox and toolbox.schemas:
            self.format.find_parser(policy.model.config)
        if toolbox and toolbox.has_step:
            self.format.check_replies({"role": "user"})

    def text_of(self, prompt: Prompt, tokens: list[int]) -> str:
        return completion_text(prompt, tokens, self.tokenizer, self.endings.stop_ids)


def _trimmed_space(problem: Problem) -> str:
    """What the reader took off the question's end. An observation follows the question as the row has it."""
    cells = list(problem.row.columns.values()) if problem.row else []
    chats = [cell for cell in cells if isinstance(cell, list)]
    cells += [message.get("content") for chat in chats for message in chat if isinstance(message, dict)]
    texts = (cell for cell in cells if isinstance(cell, str) and cell.strip() == problem.text and problem.text)
    return next((text[len(text.rstrip()) :] for text in texts), "")


def _name_and_arguments(call: Any) -> tuple[str, Any]:
    function = call.get("function") if isinstance(call, dict) else None
    if not (isinstance(function, dict) and isinstance(function.get("name"), str)):
        return _UNKNOWN, {}
    return encodable(function["name"]), function.get("arguments") or {}


class Episode:
    """A `Dialogue`. One thread at a time works on it."""

    def __init__(self, rules: Rules, prompt: Prompt, seed: int, truncation: Truncation = WHOLE_VOCABULARY) -> None:
        self.rules, self.prompt, self.seed, self.truncation = rules, prompt, seed, truncation
        self.tokens: list[int] = []  # all that follows the prompt
        self.observed: list[tuple[int, int]] = []  # the parts of them that the model only read
        self.turns: list[Completion] = []
        self.messages: list[Message] = []
        self.last_turn = ""
        self.tool_calls = self.tool_errors = 0
        self.cut_off = False
        self._budget = rules.endings.room(prompt.tokens, rules.limits.max_new_tokens)
        self._seat: Seat | None = None
        self._reward: float | None = None
        self._request: Request | None = None
        self._is_over = False

    def next_request(self) -> Request | None:
        if self._request or self._is_over:
            return self._request
        if not self.turns:
            self._begin()
        elif not self._answer():
            self._end()
            return None
        seed = self.seed
        if self.turns:
            seed = int(np.random.SeedSequence([self.seed, len(self.turns)]).generate_state(1)[0])
        context = self.prompt.tokens + self.tokens
        self._request = Request(context, seed, room=self._budget - len(self.tokens), truncation=self.truncation)
        return self._request

    def add(self, turn: Completion) -> None:
        rules, context = self.rules, self.prompt.tokens + self.tokens
        prompt = self.prompt
        if self.turns:
            prompt = Prompt(prompt.problem, context, bool(opened_thinking(rules.format.decode(context[-32:]))))
        self.last_turn = rules.endings.cut(rules.text_of(prompt, turn.tokens))
        self.cut_off = not rules.endings.has_ended(context, turn.tokens)
        self.tokens += turn.tokens
        self.turns.append(turn)
        self._request = None

    def _begin(self) -> None:
        rules, problem = self.rules, self.prompt.problem
        if rules.toolbox is None:
            return
        self._seat = rules.toolbox.take_seat()
        if rules.toolbox.options.environment and (observation := rules.toolbox.reset(self._seat, problem)):
            text = problem.text + _trimmed_space(problem) + observation
            (self.prompt,) = rules.writer.prompts([dataclasses.replace(problem, text=text)])
        length = len(self.prompt.tokens)
        self._budget = min(rules.limits.max_new_tokens, rules.longest - length)
        if not length:
            raise SamplerError(f"{problem.place}: the prompt is empty; give it a question, or let reset return one")
        cause = f"{problem.place}: with what reset returned, the prompt has {length} tokens"
        if self._budget < 1:
            raise SamplerError(f"{cause}, which leaves no room; shorten it, or raise --max-prompt-tokens")
        if length > rules.writer.options.max_prompt_tokens:
            rules.warn_once("%s, and those over max_prompt_tokens count against max_new_tokens", cause)

    def _answer(self) -> bool:
        """Acts on the last turn. Returns whether another follows."""
        rules, toolbox = self.rules, self.rules.toolbox
        if toolbox is None:
            return False
        is_last = self.cut_off or len(self.turns) == rules.limits.max_turns
        # An environment's reward may rest on the last turn's calls. A plain tool's result would go unread.
        calls_count = not self.cut_off and bool(toolbox.options.environment or not is_last)
        replies = self._replies(toolbox, calls_count)
        if not replies or is_last:
            return False
        room = self._budget - len(self.tokens)
        shown = [reply | {"content": reply["content"][: _LONGEST_TOKEN * room]} for reply in replies]
        tokens = rules.format.tokens_after(self.turns[-1].tokens, shown, self.prompt.problem.options or {})
        if len(tokens) >= room:
            self.cut_off = True
            return False
        self.observed.append((len(self.tokens), len(self.tokens) + len(tokens)))
        self.tokens += tokens
        self.messages += replies
        return True

    def _replies(self, toolbox: Toolbox, calls_count: bool) -> list[Message]:
        assert self._seat is not None
        message, malformed = self._last_message(toolbox)
        self.messages.append(message)
        if malformed and calls_count:
            return [self._counted({"role": "tool", "name": _UNKNOWN}, failed(malformed))]
        if calls := message.get("tool_calls"):
            return [
                self._counted({"role": "tool", "name": name}, toolbox.call(self._seat, name, arguments))
                for name, arguments in map(_name_and_arguments, calls if calls_count else ())
            ]
        if not toolbox.has_step:
            return []
        reply = self._counted({"role": "user"}, toolbox.step(self._seat, self.last_turn))
        return [] if reply["content"] is None else [reply]

    def _last_message(self, toolbox: Toolbox) -> tuple[Message, str]:
        """And what is wrong with its calls, if they cannot be read."""
        plain, turn = {"role": "assistant", "content": self.last_turn}, self.turns[-1].tokens
        if not toolbox.schemas:
            return plain, ""
        context = self.prompt.tokens + self.tokens[: -len(turn)]
        try:
            return self.rules.format.parse(context, turn, toolbox.schemas), ""
        except Exception as error:  # the parser can raise anything
            return plain, f"the call is malformed: {str(error)[:200]}"

    def _counted(self, message: Message, result: Result) -> Message:
        self.tool_calls += 1
        self.tool_errors += result.has_failed
        return message | {"content": result.text}

    def _end(self) -> None:
        if self._seat and self.rules.toolbox and self.rules.toolbox.reward_name:
            self._reward = self.rules.toolbox.reward(self._seat, self.prompt.problem)
        self._is_over = True

    def text(self) -> str:
        """All that followed the prompt."""
        return self.last_turn if len(self.turns) == 1 else self.rules.text_of(self.prompt, self.tokens)

    def conversation(self) -> Conversation | None:
        if self._seat is None:
            return None
        prompt = messages_of(self.prompt.problem, self.rules.writer.instruction)
        return Conversation(prompt, self.messages, self.last_turn, self._seat.environment, self._reward)

    def release(self) -> None:
        """Once it is graded, its environment may serve another."""
        if self._seat and self.rules.toolbox:
            self.rules.toolbox.give_back(self._seat)
            self._seat = None
