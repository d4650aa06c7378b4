"""Training on only some sequences, with weights that leave the gradient unbiased."""

import math

import torch
from torch import Tensor

from lambertloss.arguments import FLOAT_DTYPES, check_positive, check_tensor
from lambertloss.kernels.ops import checked

LEAST_CHANCE = 1 / 32  # bounds the weights, and keeps a forecast of 0 from biasing the gradient


def thinning_chances(
    advantages: Tensor, *, beta: float, log_ratio_rms: float = 0.0, typical_size: float | None = None
) -> Tensor:
    """Each sequence's chance of being trained on, which follows the expected size of `beta * log_ratio - A`.

    Args:
        advantages: of any shape.
        log_ratio_rms: the root mean square of recent log-ratios.
        typical_size: a residual that is this large is always kept. By default it is the root mean square of these.
    """
    check_tensor("advantages", advantages, dtypes=FLOAT_DTYPES)
    check_positive("beta", beta)
    for name, value in (("log_ratio_rms", log_ratio_rms), ("typical_size", typical_size or 0)):
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and not negative; got {value}")
    wide = checked(advantages.detach().double(), advantages.isfinite(), "advantages must be finite")
    sizes = (wide.square() + (beta * log_ratio_rms) ** 2).sqrt()
    typical = sizes.square().mean().sqrt() if typical_size is None else typical_size
    chances = (sizes / typical).nan_to_num(nan=1).clamp(LEAST_CHANCE, 1)
    return chances.to(torch.promote_types(advantages.dtype, torch.float32))


def thinning_weights(chances: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
    """`1 / chance` for the sequences that are kept, and 0 for the rest. Weigh the losses by it, and average over all.

    The draw is systematic, so the number that is kept is within one of the chances' sum.
    """
    check_tensor("chances", chances, dtypes=FLOAT_DTYPES)
    flat = checked(chances.detach(), (chances >= 0) & (chances <= 1), "chances must lie in [0, 1]").double().flatten()
    device = generator.device if generator else chances.device
    phase = torch.rand(1, dtype=torch.float64, generator=generator, device=device).to(chances.device)
    is_open = flat < 1  # the others are kept whatever rounding does to the running sum
    passed = torch.cat([phase, phase + (flat * is_open).cumsum(0)]).floor().diff() > 0
    weights = torch.where((passed & (flat > 0)) | ~is_open, 1 / flat, 0)
    return weights.view(chances.shape).to(torch.promote_types(chances.dtype, torch.float32))
