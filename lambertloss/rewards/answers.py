"""Finding the final answer in a text."""

import re

_BOX = re.compile(r"\\(?:boxed|fbox)(?![a-zA-Z])\s*")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)


def last_box(text: str) -> str | None:
    """The content of the last \\boxed{...}; None if there is none, or if it was cut off."""
    starts = [match.end() for match in _BOX.finditer(text)]
    if not starts:
        return None
    rest, depth = text[starts[-1] :], 0
    if not rest.startswith("{"):
        bare = re.match(r"[^\s$]+", rest)
        return bare.group().rstrip(".,") if bare else None
    for brace in _BRACE.finditer(rest):
        depth += {"{": 1, "}": -1}.get(brace.group(), 0)
        if depth == 0:
            return rest[1 : brace.start()].strip()
    return None


def final_answer(completion: str) -> str | None:
    """The last box after any thinking. Thinking that never ends has no answer."""
    visible = completion.rpartition("</think>")[2]
    return None if "<think>" in visible else last_box(visible)


def stated_answer(solution: str) -> str | None:
    """The answer that a worked solution marks, after #### or in a box."""
    if marked := re.search(r"(?<!#)####[ \t]*([^#\s][^\n]*)\s*\Z", solution[-1000:]):
        answer = marked.group(1).strip()
        return (
            answer.replace(",", "")
            if re.fullmatch(r"-?\d{1,3}(,\d{3})+(\.\d+)?", answer)
            else last_box(answer) or answer
        )
    return last_box(solution)
