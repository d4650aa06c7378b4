"""Finding a row's cell by its name, and giving it back as its file has it."""

import contextlib
import functools
import re
from typing import Any

from lambertloss.errors import UserError
from lambertloss.problems.cells import nested_value
from lambertloss.problems.rows import Number, Row, column_key

PRINTED_OBJECT = re.compile(r"""\s*\{\s*(['"])\w+\1\s*:""")


@functools.lru_cache(maxsize=256)
def matching(names: tuple[str, ...], wanted: str) -> list[str]:
    return [name for name in names if column_key(name) == column_key(wanted)]


def field(row: Row, wanted: str) -> Any:
    """A column in any letter case, or None. Dots reach into nested objects."""
    names = matching(tuple(row.fields), wanted)
    if len(names) > 1 and any(row.fields[name] != row.fields[names[0]] for name in names):
        raise UserError(f"{row.place}: the columns {names[0]!r} and {names[1]!r} disagree; remove or rename one")
    if names:
        return row.fields[names[0]]
    outer, dot, inner = wanted.partition(".")
    nested = field(row, outer) if dot else None
    if isinstance(nested, str) and PRINTED_OBJECT.match(nested):
        nested = nested_value(row, nested)
    return field(row._replace(fields=nested), inner) if isinstance(nested, dict) else None


def trimmed(value: str) -> str:
    return value.replace("\r\n", "\n").strip()


def plain(value: Any) -> Any:
    """With the file's numbers as numbers. The readers keep them as they were written."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    for kind in (int, float) if isinstance(value, Number) else ():
        with contextlib.suppress(ValueError):
            return kind(value)
    return value
