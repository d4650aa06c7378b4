"""A tokenizer's chat template: what it shows of a chat, and the marks that it puts round a turn."""

import functools
import re
from typing import Any

from lambertloss.problems.messages import Message

_QUESTION, _REPLY = "MarkOfAQuestion", "MarkOfAReply"


def _in_parts(messages: list[Message]) -> list[Message]:
    return [message | {"content": [{"type": "text", "text": message["content"]}]} for message in messages]


class ChatTemplate:
    """Without one, or with `is_used` false, the messages' texts follow each other, and then `ending`."""

    def __init__(self, tokenizer: Any, *, thinking: bool = True, is_used: bool = True, ending: str = "\n") -> None:
        self.tokenizer, self.thinking, self.ending = tokenizer, thinking, ending
        self.is_used = bool(is_used and tokenizer.chat_template)

    def _apply(self, messages: list[Message], options: dict[str, Any], *, is_open: bool = True) -> str:
        options = {"enable_thinking": self.thinking} | options | {"tokenize": False, "add_generation_prompt": is_open}
        return self.tokenizer.apply_chat_template(messages, **options)

    def _attempt(self, messages: list[Message], *, is_open: bool = True) -> str:
        try:
            return self._apply(messages, {}, is_open=is_open)
        except Exception:  # a template can raise anything
            return ""

    @functools.cached_property
    def _wants_parts(self) -> bool:
        """As many a vision model's does."""
        question = [{"role": "user", "content": _QUESTION}]
        return _QUESTION not in self._attempt(question) and _QUESTION in self._attempt(_in_parts(question))

    def _shaped(self, messages: list[Message]) -> list[Message]:
        return _in_parts(messages) if self._wants_parts else messages

    def render(self, messages: list[Message], options: dict[str, Any]) -> str:
        if not self.is_used:
            return "\n\n".join(message["content"] for message in messages) + self.ending
        return self._apply(self._shaped(messages), options)

    def _changes(self, text: str, messages: list[Message], options: dict[str, Any]) -> bool:
        try:
            return self.render(messages, options) != text
        except Exception:
            return True

    def knows(self, option: str) -> bool:
        return self.is_used and bool(re.search(rf"\b{re.escape(option)}\b", str(self.tokenizer.chat_template)))

    def unshown(self, messages: list[Message], options: dict[str, Any]) -> list[tuple[int | None, str]]:
        """Each part without which the text would be the same: a message's number and key, or None and an option."""
        text, parts = self.render(messages, options), list[tuple[int | None, str]]()
        for number, message in enumerate(messages):
            for key in message.keys() - {"role", "id", "tool_call_id", "name"}:
                other = {name: value for name, value in message.items() if name != key}
                other["content"] = message["content"] + _REPLY * (key == "content")
                if message[key] and not self._changes(
                    text, [*messages[:number], other, *messages[number + 1 :]], options
                ):
                    parts.append((number, key))
        for key in options:
            rest = {name: value for name, value in options.items() if name != key}
            if not (self._changes(text, messages, rest) or (key != "tools" and self.knows(key))):
                parts.append((None, key))
        return parts

    @functools.cached_property
    def reply_start(self) -> str:
        """What follows the user's words: the end of that turn, and the start of the next."""
        return self._attempt(self._shaped([{"role": "user", "content": _QUESTION}])).partition(_QUESTION)[2]

    @functools.cached_property
    def marks(self) -> list[str]:
        """The special tokens, and the likes of [INST], with which it frames a question."""
        frame = self._attempt(self._shaped([{"role": "user", "content": _QUESTION}])) if self.is_used else ""
        tokens = [token for token in self.tokenizer.get_added_vocab() if len(token.strip()) > 2 and token in frame]
        marks = tokens + re.findall(r"<\|\w+\|>|\[/?[A-Z_]{3,}\]", frame)
        return [mark for mark in dict.fromkeys(marks) if "think" not in mark.lower() and mark not in ("<s>", "</s>")]

    @functools.cached_property
    def end_of_turn(self) -> int | None:
        """The special token that follows a reply."""
        chat = [{"role": "user", "content": _QUESTION}, {"role": "assistant", "content": _REPLY}]
        after = self._attempt(self._shaped(chat), is_open=False).partition(_REPLY)[2].lstrip() if self.is_used else ""
        added = self.tokenizer.get_added_vocab()
        return added.get(
            max((token for token in added if token.strip() and after.startswith(token)), key=len, default="")
        )
