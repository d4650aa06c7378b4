"""Objects that `lambertloss.train` was given. A recipe holds only text, so there each has a name."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

from lambertloss.errors import UserError

GIVEN = "<python>"  # begins such a name
_objects: contextvars.ContextVar[dict[str, Any]] = contextvars.ContextVar("given")


@contextlib.contextmanager
def giving(objects: dict[str, Any]) -> Iterator[None]:
    token = _objects.set(objects)
    try:
        yield
    finally:
        _objects.reset(token)


def given_object(name: str) -> Any:
    if name not in _objects.get({}):
        raise UserError(
            f"{name} was an object in the Python program that began this run; give it to lambertloss.train again"
        )
    return _objects.get()[name]
