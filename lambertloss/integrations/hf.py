"""The fused head for Hugging Face language models. The model's own forward runs as it is: see fusing/."""

from lambertloss.integrations import require_version

require_version("transformers", (5, 0), (6,))

import functools
from collections.abc import Callable
from typing import Any

from lambertloss.fusing.attach import fuse
from lambertloss.fusing.forwards import unwrapped
from lambertloss.fusing.head_run import UnsupportedModelError
from lambertloss.fusing.settings import OPTIONS, settings_of
from lambertloss.fusing.teaching import teacher_head
from lambertloss.head.logprobs import Options, check_options

__all__ = ["OPTIONS", "UnsupportedModelError", "fuse_head", "teacher_head"]


def _keeping_earlier_keywords(function: Callable[..., Any]) -> Callable[..., Any]:
    """A later call on the same model changes only what it names."""

    @functools.wraps(function)
    def call(model: Any, **keywords: Any) -> Any:
        settings = settings_of(unwrapped(model))
        earlier = {"labels": settings.labels, **settings.options} if settings else {}
        return function(model, **earlier | keywords)

    return call


@_keeping_earlier_keywords
def fuse_head(model: Any, *, labels: bool = False, **options: Any) -> Any:
    """Makes `model(input_ids=..., targets=...)` return `TokenStats`, in place. Without targets nothing changes.

    `targets` is shaped like the positions that reach the head: all of them, or those of `logits_to_keep`. `options`
    are defaults for the keywords that such a call also takes: mask, temperature, ignore_index, gradient, logits, eps,
    hold_mib and backend. With `labels=True`, a call with `labels=` is fused too. It returns the model's usual output,
    with logits only in evaluation (`model.eval()` under `no_grad`); `skip_logits=True` or `False` overrides that.

    With `teacher=teacher_head(...)`, a call returns `TokenDivergence`, and also takes `kind` and `teacher_share`.

    A second call keeps `labels` and the options that it does not name. None takes an option back.
    """
    if unknown := options.keys() - OPTIONS:
        raise TypeError(f"fuse_head got {', '.join(sorted(unknown))}; its options are labels, {', '.join(OPTIONS)}")
    options = {name: value for name, value in options.items() if value is not None}
    check_options(Options(**options))
    fuse(unwrapped(model), options, labels=labels)
    from lambertloss.fusing.hf_trainer import wrap_trainer  # it is slow to import

    wrap_trainer()
    return model
