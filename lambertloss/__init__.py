"""From a language model's hidden states to an off-policy RL loss, without the full logits."""

from lambertloss import released  # noqa: F401  # first, so that it sees every other import

# isort: split
from lambertloss import reference, theory
from lambertloss.advantages import (
    astar_po_advantage,
    centered_advantage,
    exponential_weights,
    grpo_advantage,
    lambert_advantage,
    oapl_advantage,
)
from lambertloss.api import Run, train
from lambertloss.head.divergence import TokenDivergence, token_divergence
from lambertloss.head.logprobs import TokenStats, token_logprobs
from lambertloss.head.supervised import cross_entropy
from lambertloss.head.token_sets import selected_logprobs, support_logprobs
from lambertloss.kernels.auto_rule import gradient_counts, logits_counts
from lambertloss.losses import (
    LambertLoss,
    LossOutput,
    fused_regression_loss,
    grpo_loss,
    regression_loss,
    regularized_likelihood_loss,
    sequence_log_ratio,
    sequence_sum,
    weighted_likelihood_loss,
)
from lambertloss.thinning import thinning_chances, thinning_weights

__version__ = "0.1.0"

__all__ = [
    "LambertLoss",
    "LossOutput",
    "Run",
    "TokenDivergence",
    "TokenStats",
    "astar_po_advantage",
    "centered_advantage",
    "cross_entropy",
    "exponential_weights",
    "fused_regression_loss",
    "gradient_counts",
    "grpo_advantage",
    "grpo_loss",
    "lambert_advantage",
    "logits_counts",
    "oapl_advantage",
    "reference",
    "regression_loss",
    "regularized_likelihood_loss",
    "selected_logprobs",
    "sequence_log_ratio",
    "sequence_sum",
    "support_logprobs",
    "theory",
    "thinning_chances",
    "thinning_weights",
    "token_divergence",
    "token_logprobs",
    "train",
    "weighted_likelihood_loss",
]
