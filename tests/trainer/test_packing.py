"""Running each prompt once, and sharing tokens out over ranks, change no loss and no gradient."""

import itertools
import sys
import types

import processes
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import relative_error
from run_results import steps_of, weights_of
from tiny_models import logprobs_of, tiny
from trainers import ALONE, make_trainer
from transformers import AutoTokenizer

from lambertloss.trainer import loop
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.attention import PACKED_VARLEN
from lambertloss.trainer.model.balance import balance
from lambertloss.trainer.model.packing import Pair, pack, split_by_budget
from lambertloss.trainer.model.policy import Policy

TOKENS = st.lists(st.integers(0, 50), min_size=1, max_size=7)
GROUPS = st.lists(st.tuples(TOKENS, st.lists(TOKENS, min_size=1, max_size=4)), min_size=1, max_size=3)
PAIRS = GROUPS.map(lambda groups: [Pair(p, c) for p, some in groups for c in some]).flatmap(st.permutations)


def varlen_attention(q, k, v, *, cu_seqlens_q, cu_seqlens_k, softmax_scale, causal, window_size, softcap, **longest):
    """What flash-attn documents for `flash_attn_varlen_func`, which needs a GPU."""
    assert causal and longest == {"max_seqlen_q": cu_seqlens_q.diff().max(), "max_seqlen_k": cu_seqlens_k.diff().max()}
    k, v = (states.repeat_interleave(q.shape[1] // states.shape[1], 1) for states in (k, v))
    outputs = []
    for (a, b), (c, d) in zip(itertools.pairwise(cu_seqlens_q), itertools.pairwise(cu_seqlens_k), strict=True):
        scores = torch.einsum("qhe,khe->hqk", q[a:b], k[c:d]) * softmax_scale
        scores = softcap * (scores / softcap).tanh() if softcap else scores
        behind = (torch.arange(a, b) - b)[:, None] - (torch.arange(c, d) - d)
        unseen = (behind < 0) | ((behind > window_size[0]) & (window_size[0] >= 0))
        outputs.append(torch.einsum("hqk,khe->qhe", scores.masked_fill(unseen, -torch.inf).softmax(-1), v[c:d]))
    return torch.cat(outputs)


@pytest.mark.parametrize(
    ("family", "options", "flash", "checkpointing"),
    [
        ("gpt2", {}, False, False),
        ("qwen3", {}, False, True),
        ("mistral", {"sliding_window": 4}, False, True),
        ("qwen3", {}, True, False),
        ("gemma2", {"sliding_window": 4, "attn_logit_softcapping": 1.0}, True, True),
    ],
)
def test_shared_prompts_equal_float64_one_by_one(
    tiny_task, tmp_path, monkeypatch, family, options, flash, checkpointing
):
    plain = tiny(family, **options)
    plain.save_pretrained(tmp_path)
    plain.double().set_attn_implementation("eager")
    AutoTokenizer.from_pretrained(tiny_task["model"]).save_pretrained(tmp_path)
    policy = Policy(Recipe(model=str(tmp_path), activation_checkpointing=checkpointing), ALONE)
    if flash:
        monkeypatch.setitem(sys.modules, "flash_attn", types.SimpleNamespace(flash_attn_varlen_func=varlen_attention))
        policy.model.set_attn_implementation(PACKED_VARLEN)
        policy.attention = PACKED_VARLEN

    def gradient(logprobs, model):
        total = (logprobs * torch.arange(1, len(logprobs) + 1).cos()).sum()
        return torch.cat([grad.flatten() for grad in torch.autograd.grad(total, list(model.parameters()))])

    @given(PAIRS)
    def check(pairs):
        expected = torch.cat([logprobs_of(plain, *pair) for pair in pairs])
        expected_gradient = gradient(expected, plain)
        unshared = policy.model(**pack(pairs, ALONE.device)[0]).logprobs[0]
        for logprobs in (policy.forward(pairs)[0].logprobs, unshared):
            torch.testing.assert_close(logprobs.double(), expected, atol=2e-5, rtol=0)
            assert relative_error(gradient(logprobs, policy.model), expected_gradient) < 1e-4

    check()


def tokens_of(pairs):
    return pack(pairs, ALONE.device)[0]["input_ids"].numel() if pairs else 0


@given(PAIRS, st.integers(1, 40), st.integers(1, 4))
def test_each_sequence_is_run_once_within_the_budget(pairs, budget, ranks):
    prompts = {tuple(pair.prompt) for pair in pairs}
    assert tokens_of(pairs) == sum(len(p) - 1 for p in prompts) + sum(len(pair.completion) for pair in pairs)
    batches = split_by_budget(pairs, budget)
    assert all(len(batch) == 1 or tokens_of([pairs[index] for index in batch]) <= budget for batch in batches)
    for parts in (batches, balance(pairs, ranks)):
        assert sorted(itertools.chain(*parts)) == list(range(len(pairs)))


def test_a_long_group_is_spread_over_the_ranks():
    pairs = [Pair([group] * 11, [0] * length) for group, length in enumerate([100, 20]) for _ in range(4)]
    assert [tokens_of([pairs[index] for index in share]) for share in balance(pairs, 2)] == [260, 260]


def test_a_batch_of_age_0_is_not_scored_and_its_log_ratio_is_0(tiny_task, monkeypatch):
    trainer, scored = make_trainer(tiny_task, lag=3), []
    real = trainer.policy.score
    monkeypatch.setattr(trainer.policy, "score", lambda pairs: scored.extend(pairs) or real(pairs))
    metrics = trainer.step()
    assert len(scored) == 2 * 12 and metrics["log_ratio_max"] == 0 and 0 < metrics["mismatch"] < 1e-5


def train(world, settings):
    loop.train(Recipe(**settings), world)


def test_offloading_frees_the_moments_while_sampling_and_changes_no_step(tiny_task, tmp_path, monkeypatch):
    settings = tiny_task | {"steps": 4, "lag": 1}
    trainer, held = make_trainer(settings, offload_optimizer=True), []
    trainer.step()
    moments, real = [state["exp_avg"] for state in trainer.optimizer.state.values()], trainer.actor.draw

    def draw(*arguments, **options):
        held.append(sum(moment.untyped_storage().nbytes() for moment in moments))
        return real(*arguments, **options)

    monkeypatch.setattr(trainer.actor, "draw", draw)
    trainer.step()
    assert held == [0]
    train(ALONE, settings | {"output_dir": str(tmp_path / "plain")})
    processes.run(train, settings | {"output_dir": str(tmp_path / "two"), "offload_optimizer": True}, ranks=2)
    plain, two = ([line["grad_norm"] for line in steps_of(tmp_path / name)] for name in ("plain", "two"))
    assert two == pytest.approx(plain, rel=1e-3)
    torch.testing.assert_close(weights_of(tmp_path / "plain"), weights_of(tmp_path / "two"), atol=1e-4, rtol=0)
