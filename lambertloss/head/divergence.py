"""From two models' hidden states to each token's divergence between them."""

from typing import NamedTuple

import torch
from torch import Tensor

from lambertloss.arguments import check_choice, check_positive, check_tensor
from lambertloss.head.logprobs import DEFAULT_EPS, Call, Options, check_head, local_head, method_of, prepare
from lambertloss.head.vocab_parallel import is_dtensor
from lambertloss.kernels.divergence.interface import KINDS, Formula, Pair
from lambertloss.kernels.divergence.ops import pair_stats
from lambertloss.kernels.ops import draw_seed

MOST_PADDING = 512  # rows by which two heads for one tokenizer may differ
LEAST_SHARE = 1e-6  # float32 cannot tell a smaller share of the mixture from none


class TokenDivergence(NamedTuple):
    divergence: Tensor
    entropy: Tensor


class Projected(NamedTuple):
    """A head with its hidden states: all that makes a model's logits."""

    hidden: Tensor
    weight: Tensor
    bias: Tensor | None = None
    logit_scale: float = 1.0
    softcap: float | None = None


def formula_of(kind: str, teacher_share: float) -> Formula:
    check_choice("kind", kind, KINDS)
    if isinstance(teacher_share, bool) or not isinstance(teacher_share, (int, float)):
        raise TypeError(f"teacher_share must be a number; got {teacher_share!r}")
    if kind != "jsd" and teacher_share != 0.5:
        raise ValueError(f"teacher_share is only for kind='jsd', and kind is {kind!r}; leave it out")
    if not LEAST_SHARE <= teacher_share <= 1 - LEAST_SHARE:
        raise ValueError(
            f"teacher_share must lie between 0 and 1, at which a JSD vanishes; got {teacher_share}. "
            "For TRL's beta of 0 use kind='forward_kl', and for its 1 use kind='reverse_kl'"
        )
    return Formula(kind, float(teacher_share))


def shared_rows(rows: int, teacher_rows: int) -> int:
    """Those that both heads have. The others can only be padding."""
    shorter, longer = min(rows, teacher_rows), max(rows, teacher_rows)
    if longer - shorter > min(MOST_PADDING, shorter // 2) or not shorter:
        raise ValueError(
            f"the student's head has {rows} rows and the teacher's {teacher_rows}, more than padding explains. "
            "The two models probably have different tokenizers; choose a teacher with the student's"
        )
    return shorter


def _check_teacher(teacher: Projected, hidden: Tensor) -> None:
    check_tensor("teacher_hidden", teacher.hidden, device=hidden.device)
    check_head(teacher.hidden, teacher.weight, teacher.bias, prefix="teacher_")
    if teacher.hidden.shape[:-1] != hidden.shape[:-1]:
        raise ValueError(
            f"teacher_hidden must have one vector for each of hidden's {tuple(hidden.shape[:-1])} positions; "
            f"got {tuple(teacher.hidden.shape)}"
        )
    check_positive("teacher_logit_scale", teacher.logit_scale)
    if teacher.softcap is not None:
        check_positive("teacher_softcap", teacher.softcap)


def prepare_pair(hidden: Tensor, weight: Tensor, teacher: Projected, options: Options) -> tuple[Call, Call]:
    """The student's call and the teacher's."""
    parts = {"hidden": hidden, "weight": weight, "bias": options.bias}
    parts |= {"teacher_hidden": teacher.hidden, "teacher_weight": teacher.weight, "teacher_bias": teacher.bias}
    if sharded := [name for name, part in parts.items() if is_dtensor(part)]:
        raise ValueError(
            f"token_divergence takes no vocabulary-parallel head, and {sharded[0]} is a DTensor. Pass its "
            "full_tensor(); or under FSDP, call the heads as modules: see lambertloss.integrations.hf.fuse_head"
        )
    check_head(hidden, weight, options.bias)
    _check_teacher(teacher, hidden)
    shared_rows(weight.shape[0], teacher.weight.shape[0])
    anywhere = hidden.new_zeros(hidden.shape[:-1], dtype=torch.int64)  # as targets, so that only the mask counts
    of_teacher = options._replace(bias=teacher.bias, logit_scale=teacher.logit_scale, softcap=teacher.softcap)
    return prepare(hidden, weight, anywhere, options), prepare(teacher.hidden, teacher.weight, anywhere, of_teacher)


def divergence_of(student: Call, teacher: Call, formula: Formula) -> TokenDivergence:
    method = method_of(student)
    seed = draw_seed(student.targets) if method.samples else None
    results = pair_stats(Pair(local_head(student), local_head(teacher), formula), method, seed)
    return TokenDivergence(*(values.view(student.counts.shape).clone() for values in results.unbind()))


def token_divergence(
    hidden: Tensor,
    weight: Tensor,
    teacher_hidden: Tensor,
    teacher_weight: Tensor,
    *,
    kind: str = "reverse_kl",
    teacher_share: float = 0.5,
    mask: Tensor | None = None,
    temperature: float | Tensor = 1.0,
    bias: Tensor | None = None,
    logit_scale: float = 1.0,
    softcap: float | None = None,
    teacher_bias: Tensor | None = None,
    teacher_logit_scale: float = 1.0,
    teacher_softcap: float | None = None,
    gradient: str = "exact",
    logits: str = "exact",
    eps: float = DEFAULT_EPS,
    backend: str = "auto",
    hold_mib: float = 0,
) -> TokenDivergence:
    """Each position's divergence between a student and a teacher, and the student's entropy, without the full logits.

    Args:
        hidden, weight: the student's, `[..., H]` and `[V, H]`.
        teacher_hidden, teacher_weight: the teacher's, of any width and dtype. They get no gradient. If one head has
            more padding rows, it is cut to the other's length.
        kind: "reverse_kl" for KL(student, teacher), "forward_kl" for KL(teacher, student), or "jsd".
        teacher_share: of the JSD's mixture.
        temperature: divides both heads' logits. The result is not scaled by its square.
        mask, bias, logit_scale, softcap, gradient, logits, eps, backend, hold_mib: as in `token_logprobs`.

    Returns:
        Float32 tensors shaped like the positions, 0 where one is masked, both differentiable.
    """
    options = Options(
        mask=mask,
        temperature=temperature,
        bias=bias,
        logit_scale=logit_scale,
        softcap=softcap,
        gradient=gradient,
        logits=logits,
        eps=eps,
        backend=backend,
        hold_mib=hold_mib,
    )
    teacher = Projected(teacher_hidden, teacher_weight, teacher_bias, teacher_logit_scale, teacher_softcap)
    formula = formula_of(kind, teacher_share)
    return divergence_of(*prepare_pair(hidden, weight, teacher, options), formula)
