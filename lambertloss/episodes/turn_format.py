"""How a model writes its tool calls, and what its chat template writes between one of its turns and the next."""

import contextlib
import copy
import importlib.util
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from lambertloss.errors import UserError
from lambertloss.problems.chat_template import ChatTemplate
from lambertloss.problems.messages import Message

_SAID, _HEARD = "MarkOfATurn", "MarkOfAResult"
_QUESTION = {"role": "user", "content": "Go on."}
_PARAMETERS = {"type": "object", "properties": {"word": {"type": "string", "description": "Any."}}}
_PROBE = {"type": "function", "function": {"name": "probing_tool", "description": "Any.", "parameters": _PARAMETERS}}
_PREFIX_TOKENS = 256  # in which the parser looks for what the template has already written of a turn


def shows_tools(template: ChatTemplate) -> bool:
    with contextlib.suppress(Exception):  # a template can raise anything
        return template.is_used and "probing_tool" in template.render([_QUESTION], {"tools": [_PROBE]})
    return False


def _stand_in(replies: list[Message]) -> list[Message]:
    """A chat that ends with the replies. _SAID is the last thing in the turn before them."""
    if replies[0]["role"] != "tool":
        return [_QUESTION, {"role": "assistant", "content": _SAID}, *replies]
    calls, results = [], []
    for number, reply in enumerate(replies, 1):
        function = {"name": reply["name"], "arguments": {"word": _SAID if number == len(replies) else "any"}}
        calls.append({"type": "function", "id": f"call{number:05d}", "function": function})  # Mistral's have 9 letters
        results.append(reply | {"tool_call_id": calls[-1]["id"]})
    return [_QUESTION, {"role": "assistant", "content": "", "tool_calls": calls}, *results]


def _response_templates(tokenizer: Any, config: Any) -> Iterator[Any]:
    """The tokenizer's own, or that which transformers has for the architecture; and TRL's for the chat template."""
    with contextlib.suppress(ImportError):
        from transformers.cli.serving.utils import get_response_template

        yield get_response_template(tokenizer, SimpleNamespace(config=config))
    if importlib.util.find_spec("trl"):
        with contextlib.suppress(ImportError, ValueError):
            from trl.chat_template_utils import add_response_schema

            yield add_response_schema(copy.copy(tokenizer)).response_template


class TurnFormat:
    def __init__(self, template: ChatTemplate, stop_ids: list[int]) -> None:
        self.template, self.tokenizer = template, template.tokenizer
        self.vocabulary = len(self.tokenizer)
        self.stop_texts = [self.tokenizer.decode([token]) for token in stop_ids if token < self.vocabulary]
        self.response_template: Any = None

    def decode(self, tokens: list[int]) -> str:
        return self.tokenizer.decode([token for token in tokens if token < self.vocabulary])

    def _text_after_turn(self, replies: list[Message], options: dict[str, Any]) -> str:
        """From the end token on. The real history is not rendered: a template may drop or change a part of it."""
        if not self.template.is_used:
            return replies[0]["content"]
        text = ""
        with contextlib.suppress(Exception):  # a template can raise anything
            text = self.template.render(_stand_in(replies), options).partition(_SAID)[2]
        if not text:  # Llama's and gpt-oss's have one call in a turn
            joined = replies[0] | {"content": "\n".join(reply["content"] for reply in replies)}
            text = self.template.render(_stand_in([joined]), options).partition(_SAID)[2]
        end = min((text.index(stop) for stop in self.stop_texts if stop in text), default=0)
        return text[end:] if replies[0]["role"] == "tool" or text[:end].isspace() else text

    def tokens_after(self, turn: list[int], replies: list[Message], options: dict[str, Any]) -> list[int]:
        """All that stands between this turn and the next."""
        text, last = self._text_after_turn(replies, options), self.decode(turn[-1:])
        if self.template.is_used and last in self.stop_texts:
            text = text.removeprefix(last)
        return self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    def parse(self, context: list[int], turn: list[int], schemas: list[dict[str, Any]]) -> Message:
        """A malformed call raises, and the parser can raise anything."""
        prefix = self.decode(context[-_PREFIX_TOKENS:])
        message = self.tokenizer.parse_response(self.decode(turn), self.response_template, prefix=prefix, tools=schemas)
        return {"role": "assistant", "content": ""} | {key: value for key, value in message.items() if value}

    def check_replies(self, reply: Message) -> None:
        try:
            text = self._text_after_turn([reply | {"content": _HEARD}], {})
            cause = "" if _HEARD in text else "it leaves it out, or writes no end token before it"
        except Exception as error:
            cause = str(error)
        if cause:
            raise UserError(
                f"the model's chat template cannot follow a turn with a {reply['role']} message ({cause}); mend the "
                "template or the eos_token_id in generation_config.json, or choose another model"
            )

    def find_parser(self, config: Any) -> None:
        """The first that reads back a call as the chat template writes it."""
        result = {"role": "tool", "name": "probing_tool", "content": _HEARD}
        self.check_replies(result)
        prompt = self.template.render([_QUESTION], {})
        whole = self.template.render(_stand_in([result]), {})
        after = self._text_after_turn([result], {})
        turn = whole.removesuffix(after) + next(filter(after.startswith, self.stop_texts), "")
        # A template may open the thinking in a prompt and not in the history, so only what both have is the prefix.
        shared = next((n for n, (a, b) in enumerate(zip(prompt, turn, strict=False)) if a != b), len(prompt))
        for candidate in filter(None, _response_templates(self.tokenizer, config)):
            with contextlib.suppress(Exception):
                message = self.tokenizer.parse_response(turn[shared:], candidate, prefix=turn[:shared], tools=[_PROBE])
                if message["tool_calls"][0]["function"]["arguments"] == {"word": _SAID}:
                    self.response_template = candidate
                    return
        raise UserError(
            "transformers cannot parse this model's tool calls. Upgrade it, give the tokenizer a response_template, "
            "or install trl, which has one for many models"
        )
