"""One optimiser step on one batch of groups."""

import contextlib
import math
import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch.distributed.tensor import DTensor

from lambertloss.kernels.auto_rule import gradient_counts, logits_counts
from lambertloss.losses import sequence_sum
from lambertloss.trainer.model.packing import Pair
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.objectives import group_advantages, implied_regime, sequence_losses
from lambertloss.trainer.output.metrics import Metrics, Stopwatch, _mean_parts
from lambertloss.trainer.rollouts import Group, _is_fresh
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


@contextlib.contextmanager
def _moments_in_host_memory(optimizer: torch.optim.Optimizer) -> Iterator[None]:
    """Only their storage is freed and filled again, so the optimiser and FSDP keep the tensors that they know."""
    moments = [state[key] for state in optimizer.state.values() for key in ("exp_avg", "exp_avg_sq")]
    parked = []
    try:
        for moment in moments:
            storage = (moment.to_local() if isinstance(moment, DTensor) else moment).untyped_storage()
            parked.append((storage, torch.UntypedStorage(storage.nbytes(), device="cpu").copy_(storage)))
            storage.resize_(0)
        yield
    finally:
        while parked:
            storage, host = parked.pop()
            storage.resize_(host.nbytes()).copy_(host)


def accumulate_gradients(policy: Policy, groups: list[Group], watch: Stopwatch) -> list[Outcome]:
    """Leaves the gradient of the mean loss over all ranks' sequences in the parameters.

    The ranks share their sequences out anew, by tokens, and each gets the outcomes of those that it ran.
    """
    recipe, world = policy.recipe, policy.world
    groups = sorted(world.gather_lists([replace(g, texts=[], problem="") for g in groups]), key=lambda g: g.slot)
    pairs = [Pair(group.prompt, completion) for group in groups for completion in group.completions]
    old_rows = [row for group in groups for row in group.old_logprobs]
    is_own_reference = recipe.old_logprobs == "recompute" and all(map(_is_fresh, groups))
    rewards = torch.tensor([group.rewards for group in groups]).view(-1, recipe.group_size)
    advantages = group_advantages(recipe, rewards).flatten().to(world.device)
    weight = world.size / (recipe.prompts_per_step * recipe.group_size)  # FSDP averages over ranks
    mine = policy._own_share(pairs)
    outcomes: list[Outcome] = []
    for places, batch in policy.micro_batches([pairs[index] for index in mine]):
        indices = [mine[place] for place in places]
        with watch("forward"):
            (logprobs, entropy), cu_seqlens = policy.forward(batch)
        loss = logprobs[:0].sum()  # a filler only takes part in the collectives
        if indices:
            old = torch.tensor([value for index in indices for value in old_rows[index]], device=world.device)
            reference = logprobs.detach() if is_own_reference else old
            losses, log_ratio = sequence_losses(recipe, logprobs, reference, advantages[indices], cu_seqlens)
            loss = losses.sum() * weight
            sums = (
                sequence_sum(values.detach(), cu_seqlens=cu_seqlens) for values in (entropy, (logprobs - old).abs())
            )
            outcomes += map(Outcome, *(values.tolist() for values in (losses, log_ratio, cu_seqlens.diff(), *sums)))
        with watch("backward"):
            loss.backward()
    return outcomes


def _increase(before: dict[str, int], now: dict[str, int], world: World) -> Counter[str]:
    return sum(world.gather(Counter(now) - Counter(before)), Counter())


def passes_since(before: dict[str, int], world: World) -> Counter[str]:
    """The head's backward passes in each mode, over all ranks."""
    return _increase(before, gradient_counts(), world)


def train_step(policy: Policy, optimizer: torch.optim.Optimizer, groups: list[Group], watch: Stopwatch) -> Metrics:
    gradients_before = gradient_counts()
    logits_before = logits_counts()
    outcomes = policy.world.gather_lists(accumulate_gradients(policy, groups, watch))
    passes = passes_since(gradients_before, policy.world)
    forward_passes = _increase(logits_before, logits_counts(), policy.world)
    loss = sum(outcome.loss for outcome in outcomes) / len(outcomes)
    with watch("optimizer"):
        norm = torch.nn.utils.clip_grad_norm_(policy.model.parameters(), policy.recipe.max_grad_norm or math.inf)
        grad_norm = (norm.full_tensor() if isinstance(norm, DTensor) else norm).item()
        # Both figures are global, so every rank decides alike.
        skipped = not (math.isfinite(loss) and math.isfinite(grad_norm))
        if not skipped:
            optimizer.step()
        optimizer.zero_grad()
    return {
        "loss": loss,
        **_describe(policy, groups, outcomes),
        "sampled_share": passes["sampled"] / passes.total(),
        "screened_share": forward_passes["screened"] / forward_passes.total(),
        "grad_norm": grad_norm,
        "skipped": skipped,
    }


def _describe(policy: Policy, local: list[Group], outcomes: list[Outcome]) -> Metrics:
    light = [replace(group, prompt=[], completions=[], old_logprobs=[], problem="", texts=[]) for group in local]
    groups = policy.world.gather_lists(light)
    gaps = [group.probe_gap for group in groups if group.probe_gap is not None]
    tokens = sum(outcome.tokens for outcome in outcomes)
    lag = groups[0].step - 1 - groups[0].version
    if groups[0].mismatch is not None:
        mismatch = sum(group.mismatch or 0 for group in groups) / tokens
    else:  # the sampler's own logprobs can be compared only while the weights have not moved
        mismatch = sum(outcome.distance for outcome in outcomes) / tokens if lag == 0 else math.nan
    return {
        "reward": statistics.fmean(reward for group in groups for reward in group.rewards),
        **_mean_parts(parts for group in groups for parts in group.parts),
        "tied_groups": statistics.fmean(len(set(group.rewards)) == 1 for group in groups),
        "entropy": sum(outcome.entropy for outcome in outcomes) / tokens,
        "lag": lag,
        "log_ratio": sum(outcome.log_ratio for outcome in outcomes) / len(outcomes),
        "log_ratio_max": max(abs(outcome.log_ratio) for outcome in outcomes),
        "mismatch": mismatch,
        **({"probe_gap": max(gaps)} if gaps else {}),
        "completion_length": tokens / len(outcomes),
        "cut_off": sum(group.cut_off for group in groups) / len(outcomes),
        "grader_timeouts": sum(group.timeouts for group in groups),
        "regime": implied_regime(policy.recipe, [group.rewards for group in groups]),
        "tokens": tokens,
    }
