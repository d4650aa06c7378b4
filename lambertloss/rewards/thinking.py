"""Where a text's thinking begins and ends, in the tags of many model families."""

import re

_WORD = r"(?:\w+[:_])?(?:think|thinking|thought|reasoning)"  # as in <think>, <seed:think> and <|begin_of_thought|>
_CLOSING = (
    rf"</{_WORD}>|\[/think\]|◁/think▷|<\|(?:end_\w*|/)(?:think|thinking|thought|reasoning)\|>|<\|inner_suffix\|>"
    r"|<channel\|>|<\|channel\|>final"  # Gemma 4 and gpt-oss
)
_OPENING = (
    rf"<\|?{_WORD}\|?>|\[think\]|◁think▷|<\|inner_prefix\|>"
    r"|<\|channel>(?:thought)?|<\|channel\|>(?:analysis|commentary)"
)
_TAG = re.compile(rf"(?P<closing>{_CLOSING})|{_OPENING}", re.IGNORECASE)


def _last_tag(text: str) -> re.Match[str] | None:
    return next(reversed(list(_TAG.finditer(text))), None)


def after_thinking(completion: str) -> str | None:
    """None if the thinking never ends."""
    if (tag := _last_tag(completion)) is None:
        return completion
    return completion[tag.end() :] if tag["closing"] else None


def opened_thinking(prompt: str) -> str:
    """The opening tag that a prompt ends with, and the white space after it; or ""."""
    tag = _last_tag(prompt)
    return prompt[tag.start() :] if tag and not tag["closing"] and not prompt[tag.end() :].strip() else ""
