"""The set-ups in which some recipe keys act. In any other, their flags draw a warning."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Condition(NamedTuple):
    holds: Callable[[Any], bool]  # for a recipe
    text: str  # ends "it acts only ..."


GRPO = Condition(lambda recipe: recipe.objective == "grpo", "with --objective grpo")
REGRESSION = Condition(
    lambda recipe: recipe.objective not in ("grpo", "weighted-ml", "distill"),
    "on the regression and regularised losses",
)
DISTILL = Condition(lambda recipe: recipe.objective == "distill" or bool(recipe.teacher), "with --objective distill")
REWARDED = Condition(lambda recipe: recipe.objective != "distill", "on objectives that learn from rewards")
JSD = Condition(lambda recipe: recipe.divergence == "jsd", "with --divergence jsd")
OWN_TEMPERATURE = Condition(
    lambda recipe: recipe.objective in ("oapl-decoupled", "weighted-ml"), "on oapl-decoupled and weighted-ml"
)
SAMPLED_GRADIENT = Condition(lambda recipe: recipe.gradient != "exact", "with --gradient sampled or auto")
EXACT_HEAD = Condition(
    lambda recipe: recipe.gradient != "sampled" and recipe.logits != "screened",
    "with --gradient and --logits each exact or auto",
)
LAGGED = Condition(lambda recipe: recipe.lag > 0, "with a --lag above 0")
VLLM = Condition(lambda recipe: recipe.sampler == "vllm", "with --sampler vllm")
SERVERS = Condition(lambda recipe: recipe.sampler == "vllm-server", "with --sampler vllm-server")
SHARED_GPU = Condition(
    lambda recipe: recipe.sampler != "vllm-server" and not recipe.cpu_offload,
    "where the sampler shares a GPU with the optimiser's state",
)
MATHS = Condition(lambda recipe: "math" in recipe.reward_specs, "on the maths reward")
TURNS = Condition(lambda recipe: recipe.has_turns, "with --tools or --environment")
BENCHMARKS = Condition(lambda recipe: bool(recipe.eval_data), "with --eval-data")
LORA = Condition(lambda recipe: recipe.lora_rank > 0, "with a --lora-rank above 0")
TRAINED_HEAD = Condition(lambda recipe: recipe.lora_rank == 0, "on a head that is trained, and LoRA freezes it")
TWO_BASES = Condition(
    lambda recipe: recipe.sampler == "vllm" and recipe.lora_rank > 0 and not recipe.cpu_offload,
    "with --sampler vllm and a --lora-rank above 0, and without --cpu-offload",
)
