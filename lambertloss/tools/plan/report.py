"""A plan in words."""

from dataclasses import replace

from lambertloss.tools.plan.phases import GIB, UNFUSED, Footprint, Plan, WorkedPlan, reserve_of
from lambertloss.tools.plan.remedies import find_settings
from lambertloss.trainer.config import flag

_BUS_SPEED = 10e9  # bytes a second between a GPU and unpinned host memory; assumed


def _on_sampling(footprint: Footprint) -> list[str]:
    recipe, lines = footprint.recipe, []
    if drawn := footprint.drawn:
        held = min(max(footprint.cached_tokens, 0) // footprint.longest.length, drawn)
        lines.append(f"The cache holds {held:,} full-length sequences of the {drawn:,} that a rank draws at a time.")
    moved = footprint.resting - footprint.beside_sampler
    moved += footprint.sampler_weights if recipe.lora_rank else 0  # other weights are sent anew
    if moved >= GIB // 10:
        lines.append(
            f"For each draw, {moved / GIB:.1f} GiB go to host memory and as many come back: "
            f"{2 * moved / _BUS_SPEED:.1f} s at {_BUS_SPEED / 1e9:g} GB/s."
        )
    return lines


def _verdict(footprint: Footprint, fits: bool) -> list[str]:
    recipe, lines = footprint.recipe, []
    if (length := footprint.longest.length + 1) < (asked := recipe.max_prompt_tokens + recipe.max_new_tokens):
        lines.append(
            f"The lengths do not fit the model: max_prompt_tokens + max_new_tokens is {asked:,}, and the model has "
            f"{length:,} positions. Completions of long prompts would be cut off there; lower one of the two."
        )
    if fits and footprint.has_cache_for_one:
        return lines or ["The recipe fits."]
    if not (changes := find_settings(footprint)):
        return [
            *lines,
            "The recipe does not fit, and no setting that was tried helps: add GPUs, or take a smaller model.",
        ]
    flags = " ".join(f"{flag(key)} {str(value).lower()}" for key, value in changes.items())
    return [*lines, f"The recipe does not fit. It would with: {flags}"]


def describe(plan: Plan, gpus: int, gpu_bytes: int) -> str:
    reserve = reserve_of(gpu_bytes)
    fitting = {phase: size + reserve <= gpu_bytes for phase, size in plan.phases.items()}
    lines = [
        f"Modelled, not measured: {plan.parameters / 1e9:.2f}B parameters on {gpus} x {gpu_bytes / GIB:g} GiB, "
        f"micro-batches of {plan.micro_batch_tokens:,} tokens, a sampler cache of {plan.cached_tokens:,} tokens.\n",
        f"| phase | GiB a GPU | with {reserve / GIB:.2g} GiB in reserve |\n|---|---|---|",
        *(
            f"| {phase} | {size / GIB:.1f} | {'fits' if fitting[phase] else 'too large'} |"
            for phase, size in plan.phases.items()
        ),
        "",
    ]
    fits = all(is_fitting for phase, is_fitting in fitting.items() if phase != UNFUSED)
    if not isinstance(plan, WorkedPlan):
        return "\n".join([*lines, "The recipe fits." if fits else "The recipe does not fit."])
    footprint = plan.footprint
    machine = replace(footprint.machine, gpu_bytes=gpu_bytes)  # it may be another than was planned for
    return "\n".join(
        [*lines, *_on_sampling(footprint), *_verdict(Footprint(footprint.recipe, footprint.config, machine), fits)]
    )
