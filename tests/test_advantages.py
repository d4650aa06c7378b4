import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lambertloss as ll

ESTIMATORS = [
    partial(ll.lambert_advantage, beta=0.1),
    partial(ll.oapl_advantage, beta=0.1),
    ll.centered_advantage,
    ll.grpo_advantage,
    partial(ll.exponential_weights, eta=0.5),
]


def test_values_by_hand():
    rewards = torch.tensor([[1, 0, 0, 0]])
    value = 0.1 * math.log((math.exp(10) + 3) / 4)
    expected = [
        (0.85, -0.15),
        (1 - value, -value),
        (0.75, -0.25),
        (3**0.5, -(3**-0.5)),
        (math.exp(1.5), math.exp(-0.5)),
    ]
    for estimator, (best, rest) in zip(ESTIMATORS, expected, strict=True):
        torch.testing.assert_close(estimator(rewards), torch.tensor([[best, rest, rest, rest]]))
    astar = ll.astar_po_advantage(torch.tensor([[1.0, 0.5]]), rewards, beta=0.1)
    torch.testing.assert_close(astar, torch.tensor([[1 - value, 0.5 - value]]))


def test_a_tiny_beta_keeps_its_relative_precision():
    equal = torch.full((3,), 0.1, dtype=torch.bfloat16)
    assert ll.lambert_advantage(equal, beta=1e-6).tolist() == pytest.approx([1e-6] * 3, rel=1e-6, abs=0)
    assert ll.grpo_advantage(equal).eq(0).all() and ll.oapl_advantage(equal, beta=1e-6).eq(0).all()
    advantage = ll.oapl_advantage(torch.tensor([1.0, 0.0]), beta=1e-6)
    assert advantage.tolist() == pytest.approx([1e-6 * math.log(2), -1 + 1e-6 * math.log(2)], rel=1e-6, abs=0)


@given(st.lists(st.integers(-2, 2), min_size=1, max_size=12), st.sampled_from(ESTIMATORS))
def test_ragged_groups_equal_each_group_alone(ids, estimator):
    ids, rewards = torch.tensor(ids) * 1000, torch.rand(len(ids), dtype=torch.float64)
    together = estimator(rewards, group_ids=ids)
    for group in ids.unique():
        torch.testing.assert_close(together[ids == group], estimator(rewards[ids == group]))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_rewards_must_be_finite(estimator, value):
    with pytest.raises(ValueError, match="rewards must be finite"):
        estimator(torch.tensor([0.0, value]))


def test_overflowing_weights_are_refused():
    with pytest.raises(ValueError, match="raise eta"):
        ll.exponential_weights(torch.tensor([0.0, 1.0]), eta=1e-6)
