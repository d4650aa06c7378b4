"""LaTeX typed with single backslashes between double quotes, where \\f, \\b, \\t, \\n and \\r mean something else."""

import re

# A tab or a line break can stand before any word, so after those only commands that are no words count.
_COMMAND = (
    r"[fb][a-zA-Z]+|(?:t(?:imes|heta|riangle|frac|ilde|anh?|au|herefore|ext[a-z]*(?=\s*\{))"
    r"|r(?:ight(?:arrow)?|ho|angle|floor|ceil|[vV]ert|brace)|n(?:eq|abla|otin|mid|[lg]eq|ewline))(?![a-zA-Z])"
)
_WORD_LIKE = r"(?:to|top|ne|nu|not|ni|rm)(?![a-zA-Z])"
_ESCAPE = re.compile(rf'\\\\|\\"|\\({_COMMAND})|\\({_WORD_LIKE})')
_INLINE_MATHS = re.compile(r'(?<![\\$])\$(?![\s$])(?:(?!\\n(?![eu]\b|ot\b|i\b))[^$"\n]){1,200}?(?<![\s\\])\$(?![\d$])')


def lost_backslash(source: str) -> re.Match[str] | None:
    """The first such command in JSON text."""
    typed_singly = "\\\\" not in source
    maths = [match.span() for match in _INLINE_MATHS.finditer(source)] if typed_singly and "\\" in source else []
    for match in _ESCAPE.finditer(source):
        if match.group(1) or (match.group(2) and any(start < match.start() < end for start, end in maths)):
            return match
    return None
