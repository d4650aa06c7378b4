"""One optimiser step on one batch of groups."""

import contextlib
import math
import statistics
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor

from lambertloss.kernels.auto_rule import gradient_counts, logits_counts
from lambertloss.losses import kl_penalty, sequence_sum
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.groups import Group, is_fresh
from lambertloss.trainer.model.packing import Pair
from lambertloss.trainer.model.parking import in_host_memory
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.model.teacher import taught_forward
from lambertloss.trainer.objectives import (
    batch_advantages,
    has_idle_sequences,
    implied_regime,
    is_token_mean,
    sequence_losses,
)
from lambertloss.trainer.output.metrics import Metrics, Stopwatch, mean_parts
from lambertloss.trainer.world import World


class Outcome(NamedTuple):
    """Of one sequence. The last two are sums over its tokens."""

    loss: float
    log_ratio: float
    tokens: int
    entropy: float
    distance: float  # |logprob - old logprob|


def make_optimizer(policy: Policy) -> torch.optim.Optimizer:
    recipe, head = policy.recipe, policy.model.get_output_embeddings().weight
    body = [parameter for parameter in policy.model.parameters() if parameter.requires_grad and parameter is not head]
    groups: list[dict[str, Any]] = [
        {"params": body},
        {"params": [head] * head.requires_grad, "eps": recipe.head_adam_eps or recipe.adam_eps},
    ]
    return torch.optim.AdamW(
        groups,
        lr=recipe.learning_rate,
        betas=(recipe.adam_betas[0], recipe.adam_betas[1]),
        eps=recipe.adam_eps,
        weight_decay=recipe.weight_decay,
        fused=True,  # no temporary copies of the state
    )


def moments_in_host_memory(optimizer: torch.optim.Optimizer) -> contextlib.AbstractContextManager[None]:
    return in_host_memory([state[key] for state in optimizer.state.values() for key in ("exp_avg", "exp_avg_sq")])


class _Sequence(NamedTuple):
    """One that is trained on."""

    pair: Pair
    old_logprobs: list[float]
    advantage: float
    weight: float  # above 1 where it stands in for some that were dropped


class _Trained(NamedTuple):
    sequence: _Sequence
    outcome: Outcome
    kl: float  # summed over its tokens


def _whole_batch(world: World, groups: list[Group]) -> list[Group]:
    light = [replace(group, texts=[], problem="", notes=[]) for group in groups]
    return sorted(world.gather_lists(light), key=lambda group: group.slot)


def _kept_sequences(recipe: Recipe, groups: list[Group]) -> list[_Sequence]:
    advantages = batch_advantages(recipe, [group.rewards for group in groups]).tolist()
    with_support = not recipe.teacher  # a divergence is over the whole vocabulary
    return [
        _Sequence(group.pair(number, with_support=with_support), group.old_logprobs[number], own[number], weight)
        for group, own in zip(groups, advantages, strict=True)
        for number, weight in group.kept().items()
    ]


def _forward(policy: Policy, batch: list[Pair]) -> tuple[Any, Tensor]:
    if policy.teacher is None:
        return policy.forward(batch)
    return taught_forward(policy, batch, with_logprobs=bool(policy.recipe.kl_weight))


def _losses(
    recipe: Recipe, some: list[_Sequence], stats: Any, cu_seqlens: Tensor, start: Tensor | None, is_own_reference: bool
) -> tuple[Tensor, Tensor]:
    """Each sequence's loss; and `[4, sequences]`: its log-ratio, and sums of its entropy, distance and KL.

    `start`: the starting model's logprobs, if there is a penalty.
    """

    def summed(values: Tensor) -> Tensor:
        return sequence_sum(values, cu_seqlens=cu_seqlens)

    old = stats.entropy.new_tensor([value for sequence in some for value in sequence.old_logprobs])
    lengths = cu_seqlens.diff()
    log_ratio = distance = kl = old.new_full(lengths.shape, math.nan)
    reference = stats.logprobs.detach() if is_own_reference and hasattr(stats, "logprobs") else old
    if recipe.objective == "distill":
        losses = summed(stats.divergence) / lengths
    else:
        advantages = old.new_tensor([sequence.advantage for sequence in some], dtype=torch.float64).float()
        losses, log_ratio = sequence_losses(recipe, stats.logprobs, reference, advantages, cu_seqlens)
        distance = summed((stats.logprobs - old).abs())
    if start is not None:
        kl = summed(kl_penalty(stats.logprobs, start.to(old.device), reference))
        losses = losses + recipe.kl_weight * kl / lengths
    return losses, torch.stack([log_ratio, summed(stats.entropy), distance, kl]).detach()


@torch.enable_grad()
def _accumulate(policy: Policy, groups: list[Group], watch: Stopwatch) -> list[_Trained]:
    """Of the whole batch's groups. The ranks share their sequences out anew, and each returns those that it ran."""
    recipe, world = policy.recipe, policy.world
    sequences = _kept_sequences(recipe, groups)
    mine = [sequences[index] for index in policy.own_share([sequence.pair for sequence in sequences])]
    pairs, starts = [sequence.pair for sequence in mine], []
    if policy.score_at_start:
        with watch("score"):
            starts = [stats.logprobs for stats in policy.score_at_start(pairs)]
    is_own_reference = recipe.old_logprobs == "recompute" and all(map(is_fresh, groups))
    mean_length = statistics.fmean(len(row) for group in groups for row in group.old_logprobs)
    scale = world.size / (recipe.prompts_per_step * recipe.group_size)  # FSDP averages over ranks
    trained: list[_Trained] = []
    # With nothing kept, one pass still gives the gradient of 0 that the optimiser would have had.
    for indices, batch in policy.micro_batches(pairs, at_least=1):
        with watch("forward"):
            stats, cu_seqlens = _forward(policy, batch)
        loss = stats[0][:0].sum()  # a filler only takes part in the collectives
        if some := [mine[index] for index in indices]:
            start = torch.cat([starts[index] for index in indices]) if starts else None
            losses, figures = _losses(recipe, some, stats, cu_seqlens, start, is_own_reference)
            if is_token_mean(recipe):
                losses = losses * cu_seqlens.diff() / mean_length
            loss = (losses * losses.new_tensor([sequence.weight for sequence in some])).sum() * scale
            for sequence, own, (log_ratio, entropy, distance, kl) in zip(
                some, losses.tolist(), figures.T.tolist(), strict=True
            ):
                outcome = Outcome(own, log_ratio, len(sequence.old_logprobs), entropy, distance)
                trained.append(_Trained(sequence, outcome, kl))
        with watch("backward"), policy.fast_products():
            loss.backward()
    return trained


def accumulate_gradients(policy: Policy, groups: list[Group], watch: Stopwatch) -> list[Outcome]:
    """Leaves the gradient of the mean loss over all ranks' sequences in the parameters. `groups` are this rank's."""
    return [own.outcome for own in _accumulate(policy, _whole_batch(policy.world, groups), watch)]


def counts_since(before: dict[str, int], now: dict[str, int], world: World) -> Counter[str]:
    return sum(world.gather(Counter(now) - Counter(before)), Counter())


def passes_since(before: dict[str, int], world: World) -> Counter[str]:
    """The head's backward passes in each mode, over all ranks."""
    return counts_since(before, gradient_counts(), world)


def train_step(policy: Policy, optimizer: torch.optim.Optimizer, groups: list[Group], watch: Stopwatch) -> Metrics:
    gradients_before = gradient_counts()
    logits_before = logits_counts()
    groups = _whole_batch(policy.world, groups)
    trained = policy.world.gather_lists(_accumulate(policy, groups, watch))
    passes = passes_since(gradients_before, policy.world)
    forward_passes = counts_since(logits_before, logits_counts(), policy.world)
    loss = sum(own.sequence.weight * own.outcome.loss for own in trained) / sum(len(g.rewards) for g in groups)
    with watch("optimizer"):
        norm = torch.nn.utils.clip_grad_norm_(policy.model.parameters(), policy.recipe.max_grad_norm or math.inf)
        grad_norm = (norm.full_tensor() if isinstance(norm, DTensor) else norm).item()
        # Both figures are global, so every rank decides alike.
        skipped = not (math.isfinite(loss) and math.isfinite(grad_norm))
        if not skipped:
            optimizer.step()
        optimizer.zero_grad()
    figures = _describe_batch(policy.recipe, groups) | _describe_policy(policy.recipe, groups, trained)
    return {
        "loss": loss,
        **({"divergence": loss - policy.recipe.kl_weight * figures.get("kl", 0)} if policy.teacher else {}),
        **figures,
        "sampled_share": passes["sampled"] / max(passes.total(), 1),  # within kept sets there is no such pass
        "screened_share": forward_passes["screened"] / max(forward_passes.total(), 1),
        "grad_norm": grad_norm,
        "skipped": skipped,
    }


def _describe_batch(recipe: Recipe, groups: list[Group]) -> Metrics:
    """What is known of all its sequences, trained on or not."""
    lengths = [len(own) for group in groups for own in group.old_logprobs]
    gaps = [group.probe_gap for group in groups if group.probe_gap is not None]
    rewards = {
        "reward": statistics.fmean(reward for group in groups for reward in group.rewards),
        **mean_parts(parts for group in groups for parts in group.parts),
        "tied_groups": statistics.fmean(len(set(group.rewards)) == 1 for group in groups),
    }
    return {
        **(rewards if groups[0].is_rewarded else {}),
        "trained_share": sum(len(group.kept()) for group in groups) / len(lengths),
        "lag": groups[0].step - 1 - groups[0].version,
        **({"probe_gap": max(gaps)} if gaps else {}),
        "completion_length": statistics.fmean(lengths),
        "cut_off": sum(group.cut_off for group in groups) / len(lengths),
        **{name: sum(group.counts[name] for group in groups) / len(lengths) for name in groups[0].counts},
        "grader_timeouts": sum(group.timeouts for group in groups),
        "regime": implied_regime(recipe, [group.rewards for group in groups]),
        "tokens": sum(lengths),
    }


def _mismatch(groups: list[Group], trained: list[_Trained]) -> float:
    if scored := [group for group in groups if group.mismatch is not None]:
        gap = sum(group.mismatch or 0 for group in scored)
        tokens = sum(weight * len(g.old_logprobs[number]) for g in scored for number, weight in g.kept().items())
    else:  # the sampler's own logprobs can be compared only while the weights have not moved
        gap = sum(own.sequence.weight * own.outcome.distance for own in trained) if is_fresh(groups[0]) else math.nan
        tokens = sum(own.sequence.weight * own.outcome.tokens for own in trained)
    return gap / (tokens or math.nan)


def _describe_policy(recipe: Recipe, groups: list[Group], trained: list[_Trained]) -> Metrics:
    """What only the forward passes show. Each sequence counts by its weight."""

    def total(figure: Callable[[_Trained], float]) -> float:
        return sum(own.sequence.weight * figure(own) for own in trained)

    # Minus an old logprob is a guess at the entropy that every sequence has. The trained ones correct it.
    old_rows = [row for group in groups for row in group.old_logprobs]
    guessed = -sum(map(sum, old_rows)) + total(lambda own: sum(own.sequence.old_logprobs))
    is_whole = len(trained) == len(old_rows) and all(own.sequence.weight == 1 for own in trained)
    entropy = total(lambda own: own.outcome.entropy) + (0 if is_whole else guessed)

    tokens = sum(map(len, old_rows))
    count = (len(trained) if has_idle_sequences(recipe) else len(old_rows)) or math.nan
    return {
        "entropy": entropy / tokens,
        **({"kl": total(lambda own: own.kl) / tokens} if recipe.kl_weight else {}),
        "log_ratio": total(lambda own: own.outcome.log_ratio) / count,
        "log_ratio_rms": math.sqrt(total(lambda own: own.outcome.log_ratio * own.outcome.log_ratio) / count),
        "log_ratio_max": max((abs(own.outcome.log_ratio) for own in trained), default=math.nan),
        "mismatch": _mismatch(groups, trained),
    }
