"""Two fused models: the teacher's call keeps its head, and the student's call takes that as `teacher=`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lambertloss.fusing.forwards import unwrapped
from lambertloss.fusing.head_call import call_head, make_request, observed_transform
from lambertloss.fusing.head_run import HeadRequest, HeadRun
from lambertloss.fusing.settings import settings_of, take_options
from lambertloss.fusing.targets import sturdy
from lambertloss.head.divergence import Projected, TokenDivergence, formula_of


class TeacherHead:
    """No tuple or dataclass, so that FSDP and Accelerate pass it on without casting what it holds."""

    def __init__(self, projected: Projected | None = None) -> None:
        self.projected = projected


class TaughtStats(NamedTuple):
    logprobs: Tensor
    entropy: Tensor
    divergence: Tensor


def teacher_head(model: Any, /, **inputs: Any) -> TeacherHead:
    """Runs a fused model on `inputs` with no gradient, up to its head. Pass the result to a student as `teacher=`."""
    if settings_of(unwrapped(model)) is None:
        raise ValueError("the teacher is not fused; call fuse_head on it first")
    if misplaced := sorted(inputs.keys() & {"targets", "labels", "mask", "temperature"}):
        raise TypeError(f"teacher_head takes only the model's inputs; give {misplaced[0]} to the student's call")
    head = TeacherHead()
    with torch.no_grad():
        model(**inputs, _fills=head)
    return head


def fill_head(model: Any, forward: Callable[..., Any], head: TeacherHead, args: Any, kwargs: Any) -> dict[str, Any]:
    """The model's output is empty, which every wrapper takes."""
    run = HeadRun(model, HeadRequest(targets=None, keeps_head=True))
    output = run.run(forward, *args, **{"use_cache": False, **kwargs, "return_dict": True})
    transform = observed_transform(run, getattr(output, "logits", None))
    assert run.kept is not None
    head.projected = run.kept._replace(logit_scale=transform.logit_scale, softcap=transform.softcap)
    return {}


def answer_teacher(
    model: Any, forward: Callable[..., Any], targets: Tensor | None, args: Any, kwargs: Any
) -> TokenDivergence | TaughtStats:
    if kwargs.get("labels") is not None:
        raise ValueError("a call with a teacher takes no labels; pass targets, and make the loss from what it returns")
    teacher = kwargs.pop("teacher").projected
    formula = formula_of(kwargs.pop("kind", "reverse_kl"), kwargs.pop("teacher_share", 0.5))
    options = take_options(model, kwargs) | {"teacher": teacher, "formula": formula}
    if "support" in options:
        raise ValueError("a divergence is over the whole vocabulary; leave support out of a call with a teacher")
    kind: Any = TaughtStats
    if targets is None:
        kind, targets = TokenDivergence, teacher.hidden.new_zeros(teacher.hidden.shape[:-1], dtype=torch.int64)
        options.pop("ignore_index", None)
    names = tuple("log_probs" if name == "logprobs" else name for name in kind._fields)
    scores, aux_loss = call_head(
        model, make_request(model, targets, options, kwargs, scores=names), forward, args, kwargs
    )
    return sturdy(kind(*scores), aux_loss)
