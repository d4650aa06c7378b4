"""From Python's objects to a recipe's values: rows, functions and classes each get a name."""

import os
import typing
from collections.abc import Mapping, Sized
from typing import Any

from lambertloss.errors import UserError
from lambertloss.given import GIVEN
from lambertloss.rewards.functions import form_of
from lambertloss.trainer.config import Recipe


def _is_text(value: Any) -> bool:
    return isinstance(value, (str, os.PathLike))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, (list, tuple)) else [value]


class _Names:
    def __init__(self) -> None:
        self.objects: dict[str, Any] = {}

    def _add(self, name: str, value: Any) -> str:
        unique, count = name, 1
        while unique in self.objects:
            count += 1
            unique = f"{name}_{count}"
        self.objects[unique] = value
        return unique

    def of_rows(self, name: str, rows: Any) -> Any:
        if _is_text(rows):
            return os.fspath(rows)
        if isinstance(rows, Mapping):
            raise UserError(f"{name} is a mapping; pass a list of rows, or one split, as in dataset['train']")
        if not isinstance(rows, Sized):
            raise UserError(f"{name} has no length; pass a file, a list of rows or a datasets.Dataset")
        return self._add(f"{GIVEN}/{name}", rows)

    def of_benchmarks(self, value: Any) -> list[Any]:
        """One, several, or a dict of them by name."""
        if isinstance(value, Mapping):
            return [self.of_rows(str(name), rows) for name, rows in value.items()]
        is_one = not isinstance(value, (list, tuple)) or any(isinstance(item, Mapping) for item in value)
        return [self.of_rows("eval_data", rows) for rows in ([value] if is_one else value)]

    def of_code(self, key: str, value: Any) -> Any:
        if isinstance(value, str):
            return value
        if not callable(value):
            wanted = "one class" if key == "environment" else "functions"
            raise UserError(f"{key} takes {wanted}, or MODULE:name; got a {type(value).__name__}")
        inner = getattr(value, "func", value)  # of a partial
        name = getattr(inner, "__name__", type(inner).__name__)
        spec = self._add(f"{GIVEN}:{name if name.isidentifier() else key}", value)
        return form_of(value) + spec if key == "reward" else spec

    def value_of(self, key: str, value: Any) -> Any:
        if key == "data":
            return self.of_rows(key, value)
        if key == "eval_data":
            return self.of_benchmarks(value)
        if key in ("reward", "environment"):
            return self.of_code(key, value)
        if key in ("rewards", "tools"):
            return [self.of_code(key.removesuffix("s"), item) for item in _listed(value)]
        if key in ("model", "teacher") and not _is_text(value):
            raise UserError(f"{key} must be a folder or a Hub id; save a loaded one, with its tokenizer, first")
        if key in Recipe.model_fields and typing.get_origin(Recipe.model_fields[key].annotation) is list:
            return _listed(value)
        return os.fspath(value) if _is_text(value) else value


def named_keys(keys: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The recipe's values, and the objects that some of them name. None leaves a key unset."""
    keys = {key: value for key, value in keys.items() if value is not None or key not in Recipe.model_fields}
    if isinstance(keys.get("reward"), (list, tuple)) and "rewards" not in keys:
        keys["rewards"] = keys.pop("reward")
    names = _Names()
    return {key: names.value_of(key, value) for key, value in keys.items()}, names.objects
