"""A prompt with `{column}` fields. Only the template is parsed: what a cell holds is never interpreted."""

import json
import string
from typing import Any

from lambertloss.errors import UserError
from lambertloss.problems.fields import plain

LITERAL_BRACES = "write a brace twice to keep it, as in \\frac{{1}}{{2}}"


class Template:
    def __init__(self, text: str) -> None:
        try:
            parsed = list(string.Formatter().parse(text))
        except ValueError as error:
            raise UserError(f"prompt_template is not valid ({error}); {LITERAL_BRACES}") from None
        self.pieces: list[tuple[str, str | None]] = []  # some text, and the field after it
        for before, name, layout, conversion in parsed:
            if layout or conversion:
                raise UserError(f"in prompt_template, {{{name}...}} is not just a column's name; {LITERAL_BRACES}")
            self.pieces.append((before + "{}", None) if name == "" else (before, name))  # \boxed{} is text
        self.names = tuple(dict.fromkeys(name for _, name in self.pieces if name))
        if not self.names:
            raise UserError("prompt_template names no column, so all prompts would be the same; add one, as {problem}")

    def fill(self, values: dict[str, Any]) -> str:
        return "".join(before + (_shown(values[name]) if name else "") for before, name in self.pieces)


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(plain(value), ensure_ascii=False, default=str)
