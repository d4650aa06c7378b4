"""What a recipe key states of itself, beside its type and its default."""

from dataclasses import dataclass
from typing import Any

from pydantic import Field
from pydantic.fields import FieldInfo

from lambertloss.trainer.conditions import Condition

PARTIAL_COMMANDS = ("eval", "plan", "serve")  # they take every flag, and read only some


@dataclass(frozen=True)
class Facts:
    acts: Condition | None
    commands: tuple[str, ...]
    may_change: bool


def recipe_key(
    default: Any,
    description: str,
    *,
    acts: Condition | None = None,
    also: str = "",
    may_change: bool = False,
    **limits: Any,
) -> Any:
    """A pydantic field with these `limits`.

    `acts`: the set-ups in which it has an effect, if not all.
    `also`: those of PARTIAL_COMMANDS that read it.
    `may_change`: on a resume. Other keys would make the queued rollouts or the logged steps mean something else.
    """
    field = Field(default, description=description, **limits)
    field.metadata.append(Facts(acts=acts, commands=tuple(also.split()), may_change=may_change))
    return field


def facts_of(field: FieldInfo) -> Facts:
    return next(item for item in field.metadata if isinstance(item, Facts))
