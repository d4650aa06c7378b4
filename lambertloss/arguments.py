"""Argument checks whose messages name the argument."""

import dataclasses
import json
import math
import numbers
import reprlib
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

KERNEL_DTYPES = (torch.float32, torch.bfloat16, torch.float16)
FLOAT_DTYPES = (*KERNEL_DTYPES, torch.float64)
INDEX_DTYPES = (torch.int64, torch.int32)
T = TypeVar("T")


def check_tensor(
    name: str,
    value: object,
    *,
    dtypes: Sequence[torch.dtype] | None = None,
    shape: Sequence[int] | None = None,
    meaning: str = "",
    device: torch.device | None = None,
) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor; got {type(value).__name__}")
    if dtypes is not None and value.dtype not in dtypes:
        raise TypeError(f"{name} must be {' or '.join(map(str, dtypes))}; got {value.dtype}")
    if shape is not None and tuple(value.shape) != tuple(shape):
        raise ValueError(f"{name} must have shape {tuple(shape)} ({meaning}); got {tuple(value.shape)}")
    if device is not None and value.device != device:
        raise ValueError(f"{name} is on {value.device} and the other inputs are on {device}; move it there")


def _check_number(name: str, value: float) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, float, numbers.Real)):
        raise TypeError(f"{name} must be a Python number; got {type(value).__name__}")


def check_not_negative(name: str, value: float) -> None:
    _check_number(name, value)
    if not value >= 0:
        raise ValueError(f"{name} must be 0 or more; got {value}")


def check_positive(name: str, value: float) -> None:
    _check_number(name, value)
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite; got {value}")


def check_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def read_fields(kind: type[T], source: object) -> T:
    """A dataclass, from the attributes of a recipe. A field that `source` lacks keeps its default."""
    names = (field.name for field in dataclasses.fields(kind))  # type: ignore[arg-type]
    return kind(**{name: getattr(source, name) for name in names if hasattr(source, name)})


def as_json(value: Any) -> Any:
    """Any object of a user's or a model's, in a form that can be saved."""
    try:
        return json.loads(json.dumps(value, default=str), parse_constant=lambda _: None)
    except (TypeError, ValueError, RecursionError):
        return reprlib.repr(value)
