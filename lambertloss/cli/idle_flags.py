"""Flags that a command accepts and that would do nothing."""

import logging
from collections.abc import Iterable

from lambertloss.trainer.config import Recipe, flag

log = logging.getLogger(__name__)

_SAMPLER = "model sampler sampler_batch vllm_memory max_new_tokens max_prompt_tokens compute_dtype"
_USED = {
    "eval": f"{_SAMPLER} data output_dir seed backend logits problem_column answer_column encoding instruction "
    "thinking chat prompt_template list_answers stop reward rewards reward_weights "
    "grader_workers grader_seconds micro_batch_tokens cpu_offload timeout_minutes eval_data "
    "eval_samples eval_temperature sampler_urls sampler_folder sampler_seconds sampler_retries",
    "plan": f"{_SAMPLER} gradient logits eps lag prompts_per_step group_size micro_batch_tokens "
    "activation_checkpointing cpu_offload offload_optimizer lag_schedule lora_rank lora_targets",
    "serve": "model sampler sampler_batch sampler_urls max_new_tokens max_prompt_tokens compute_dtype lora_rank",
}


def _conditions(recipe: Recipe) -> dict[str, tuple[bool, str]]:
    """Keys that act only in some set-ups: whether this is one, and which they are."""
    return {
        "clip": (recipe.objective == "grpo", "with --objective grpo"),
        "beta": (recipe.objective not in ("grpo", "weighted-ml"), "on the regression and regularised losses"),
        "advantage_beta": (recipe.objective in ("oapl-decoupled", "weighted-ml"), "on oapl-decoupled and weighted-ml"),
        "eps": (recipe.gradient != "exact", "with --gradient sampled or auto"),
        "lag_schedule": (recipe.lag > 0, "with a --lag above 0"),
        "vllm_memory": (recipe.sampler == "vllm", "with --sampler vllm"),
        "offload_optimizer": (
            recipe.sampler != "vllm-server" and not recipe.cpu_offload,
            "where the sampler shares a GPU with the optimiser's state",
        ),
        "sampler_urls sampler_folder sampler_seconds sampler_retries": (
            recipe.sampler == "vllm-server",
            "with --sampler vllm-server",
        ),
        "grader_workers grader_seconds": ("math" in recipe._rewards, "on the maths reward"),
        "eval_every eval_samples eval_temperature": (bool(recipe.eval_data), "with --eval-data"),
        "lora_alpha lora_targets": (recipe.lora_rank > 0, "with a --lora-rank above 0"),
        "head_adam_eps": (recipe.lora_rank == 0, "on a head that is trained, and LoRA freezes it"),
    }


def warn_of_idle_flags(command: str, flags: Iterable[str], *recipes: Recipe) -> None:
    for key in flags:
        found = [verdict for recipe in recipes for keys, verdict in _conditions(recipe).items() if key in keys.split()]
        if command in _USED and key not in _USED[command].split():
            log.warning("%s has no effect on %s", flag(key), command)
        elif found and not any(acts for acts, _ in found):
            log.warning("%s has no effect here: it acts only %s", flag(key), found[0][1])
