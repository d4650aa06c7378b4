"""A row's chat: its messages, and the columns that go to a chat template with them."""

import re
from typing import Any, NamedTuple

from lambertloss.errors import UserError
from lambertloss.problems.cells import nested_value
from lambertloss.problems.fields import field, plain, trimmed
from lambertloss.problems.rows import Row, column_key

Message = dict[str, Any]
SYSTEM_COLUMNS = ("system", "system_prompt", "system_message", "system_instruction")
OPTION_COLUMNS = {"tools": list, "chat_template_kwargs": dict}
_PRINTED_MESSAGES = re.compile(r"""\s*\[\s*\{\s*['"](role|content)['"]""")
_MEDIA = re.compile(r"(?:image|img|picture|video|audio)s?(?:_?(?:url|path|file|byte)s?|_?\d+)?|pixel_values")


class Chat(NamedTuple):
    question: str  # the user's last words
    earlier: tuple[Message, ...] = ()
    later: tuple[Message, ...] = ()  # such as a tool's call and its result
    has_reply: bool = False  # a recorded one, which is dropped: it would give the answer away


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, (str, list, dict)) and value in ("", "[]", [], {}))


def _without_nulls(value: Any) -> Any:
    """A table gives each object the keys of all the others."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value


def _text_of(row: Row, content: Any) -> Any:
    if not (isinstance(content, list) and all(isinstance(part, dict) for part in content)):
        return content
    if other := [part.get("type") for part in content if part.get("type") != "text"]:
        raise UserError(f"{row.place}: a message has a part of the type {other[0]!r:.40}; the trainer takes only text")
    return "".join(str(part.get("text") or "") for part in content)


def refuse_media(row: Row, names: list[str]) -> None:
    for name in names:
        if _MEDIA.fullmatch(column_key(name)) and not _is_blank(row.fields[name]):
            raise UserError(
                f"{row.place}: the trainer takes only text, so the model would not get {name!r}; remove the rows that "
                "need it, and then the column"
            )


def _message(row: Row, message: Any) -> Message:
    if isinstance(message, dict):
        own = row._replace(fields=message)
        role, content = field(own, "role"), _text_of(row, field(own, "content"))
        rest = {k: v for k, v in message.items() if column_key(k) not in ("role", "content") and not _is_blank(v)}
        refuse_media(own, list(rest))
        content = "" if content is None and "tool_calls" in rest else content
        if isinstance(role, str) and isinstance(content, str):
            return {"role": role.strip().lower(), "content": trimmed(content)} | plain(_without_nulls(rest))
    raise UserError(f"{row.place}: the problem must be text, or a list of messages with a role and text content")


def is_chat(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_PRINTED_MESSAGES.match(value))
    return isinstance(value, list) and any(isinstance(item, dict) and "role" in map(column_key, item) for item in value)


def chat_of(row: Row, value: Any) -> Chat:
    if isinstance(value, str) and _PRINTED_MESSAGES.match(value):
        value = nested_value(row, value)
    if value is None or isinstance(value, str):
        return Chat(trimmed(value or ""))
    messages = [_message(row, message) for message in (value if isinstance(value, list) else [value])]
    asked = max((number for number, message in enumerate(messages) if message["role"] == "user"), default=None)
    if asked is None:
        return Chat("", tuple(messages))
    later = messages[asked + 1 :]
    # Of what the assistant said since, only a call that has its result stays.
    answered = max(
        (number for number, message in enumerate(later) if message["role"] in ("tool", "function", "ipython")),
        default=-1,
    )
    kept = [
        message
        for number, message in enumerate(later)
        if number <= answered or message["role"] in ("system", "developer")
    ]
    return Chat(messages[asked]["content"], tuple(messages[:asked]), tuple(kept), has_reply=len(kept) < len(later))


def with_system(row: Row, chat: Chat, columns: list[str]) -> Chat:
    """The text of those columns goes first in the system's message."""
    earlier = list(chat.earlier)
    for name in reversed(columns):
        if _is_blank(text := _text_of(row, field(row, name))):
            continue
        if not isinstance(text, str):
            raise UserError(f"{row.place}: the column {name!r} is not text; write it as text, or rename it")
        if not (earlier and earlier[0]["role"] == "system"):
            earlier.insert(0, {"role": "system", "content": ""})
        if trimmed(text) not in earlier[0]["content"]:
            earlier[0] = earlier[0] | {"content": trimmed(f"{trimmed(text)}\n\n{earlier[0]['content']}")}
    return chat._replace(earlier=tuple(earlier))


def template_options(row: Row, columns: list[str]) -> dict[str, Any]:
    """Keywords for `apply_chat_template`, from those of OPTION_COLUMNS."""
    options: dict[str, Any] = {}
    for name in columns:
        if _is_blank(value := field(row, name)):
            continue
        value = nested_value(row, value) if isinstance(value, str) and value.lstrip()[:1] in "[{" else value
        if not isinstance(value, kind := OPTION_COLUMNS[name]):
            raise UserError(
                f"{row.place}: {name!r} must be {'a list' if kind is list else 'an object'}; mend or rename it"
            )
        value = plain(_without_nulls(value))
        options |= value if kind is dict else {name: value}
    return options
