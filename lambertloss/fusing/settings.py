"""What a fused model remembers, and the keywords that its calls take."""

from dataclasses import dataclass, field
from typing import Any

from lambertloss.fusing.probe import Transform

COLUMNS = ("targets", "mask", "temperature")  # in the signature, or transformers.Trainer drops them from the data
METHOD = ("gradient", "eps", "backend", "logits", "hold_mib")  # how the head computes; the others say what
OPTIONS = ("mask", "temperature", "ignore_index", *METHOD)


@dataclass
class Settings:
    options: dict[str, Any] = field(default_factory=dict)
    labels: bool = False
    transform: Transform = field(default_factory=Transform)  # as last read off the model
    setup: list[Any] | None = None  # of the model at that time
    trained_calls: int = 0  # fused calls with a gradient
    warned: bool = False  # that training is not fused


def settings_of(model: Any) -> Any:
    """Its `Settings`, or None if it is not fused. PEFT's and torch.compile's wrappers pass the attribute on."""
    return getattr(model, "_lambertloss", None)


def store_settings(model: Any, settings: Settings) -> None:
    model._lambertloss = settings


def take_options(model: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Removes ours from a call's keywords, and returns them over the model's defaults."""
    given = {name: kwargs.pop(name) for name in (*OPTIONS, "support") if name in kwargs}
    return settings_of(model).options | {name: v for name, v in given.items() if v is not None or name == "mask"}
