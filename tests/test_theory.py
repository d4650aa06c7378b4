"""The paper's claims."""

import itertools
import math

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import lambertloss as ll
from lambertloss import theory

betas = st.sampled_from([1e-6, 1e-3, 0.01, 0.1, 1.0])
group_sizes = st.integers(2, 6)


@st.composite
def outcomes(draw):
    """Probabilities, and rewards that are not all equal."""
    rewards = draw(st.lists(st.integers(0, 10), min_size=2, max_size=5, unique=True))
    weights = torch.tensor([draw(st.integers(1, 20)) for _ in rewards], dtype=torch.float64)
    return weights / weights.sum(), torch.tensor(rewards, dtype=torch.float64) / 10


@given(outcomes(), st.sampled_from([-0.3, -0.1, -0.01, 0.01, 1.0, 30.0]), st.sampled_from([0.05, 0.3, 2.0]))
def test_the_target_is_stationary_and_tau_has_the_sign_of_log_z(outcome, log_z, beta):
    probs, rewards = outcome
    advantages = rewards + beta * (log_z - theory.log_z_exp(probs, rewards, beta=beta))
    target = theory.target_policy(probs, advantages, beta=beta)
    assert theory.z_exp(probs, advantages, beta=beta) == pytest.approx(math.exp(log_z))
    if target.regime == "no-solution":
        branch_point = -math.exp(-1 - advantages.max() / beta)
        assert log_z < 0 and theory.lambert_mass(probs, advantages, branch_point, beta=beta) < 1
        assert target.probs is None and target.tau is None
        return
    ratio = target.probs / probs
    torch.testing.assert_close(ratio.log() + target.tau * ratio, advantages / beta, rtol=1e-8, atol=1e-8)
    assert theory.lambert_mass(probs, advantages, target.tau, beta=beta) == pytest.approx(1)
    assert (target.tau > 0, target.regime) == ((True, "pessimistic") if log_z > 0 else (False, "unstable"))
    assert ((ratio - (advantages / beta).exp()) * log_z <= 1e-12).all()  # tempered, or amplified


def test_the_boundary_is_the_exponential_tilt():
    rewards = torch.tensor([1.0, 0.0, 0.5], dtype=torch.float64)
    target = theory.target_policy([1 / 3] * 3, ll.oapl_advantage(rewards, beta=0.2), beta=0.2)
    assert (target.tau, target.regime) == (0, "exponential")
    torch.testing.assert_close(target.probs, (rewards / 0.2).softmax(0))


@pytest.mark.parametrize(
    ("score", "regime"), [(1, "pessimistic"), (1e6, "pessimistic"), (-0.5, "unstable"), (-2, "no-solution")]
)
def test_a_constant_advantage_has_tau_equal_to_its_score(score, regime):
    target = theory.target_policy([0.25, 0.75, 0.0], [score, score, 1e9], beta=1)
    assert target.regime == regime
    assert target.tau == (None if regime == "no-solution" else pytest.approx(score))


@given(outcomes(), betas, group_sizes)
def test_the_shifted_mean_gives_tau_of_at_least_one(outcome, beta, size):
    probs, rewards = outcome
    group = theory.target_policy([1 / len(rewards)] * len(rewards), ll.lambert_advantage(rewards, beta=beta), beta=beta)
    population = theory.population_advantage(rewards, probs, estimator="lambert", group_size=size, beta=beta)
    torch.testing.assert_close(population, (size - 1) / size * (rewards - probs @ rewards) + beta)
    assert group.tau >= 1 and theory.target_policy(probs, population, beta=beta).tau >= 1


@given(outcomes(), betas, group_sizes)
def test_nominal_oapl_has_z_below_one(outcome, beta, size):
    probs, rewards = outcome
    advantages = theory.population_advantage(rewards, probs, estimator="oapl", group_size=size, beta=beta)
    assert theory.z_exp(probs, advantages, beta=beta) < 1
    assert theory.target_policy(probs, advantages, beta=beta).regime in ("unstable", "no-solution")


@given(outcomes(), betas, group_sizes)
def test_a_large_advantage_temperature_brings_z_above_one(outcome, beta, size):
    probs, rewards = outcome
    options = {"estimator": "oapl-decoupled", "group_size": size, "beta": beta, "advantage_beta": 100 * max(beta, 1)}
    assert theory.log_z_exp(probs, theory.population_advantage(rewards, probs, **options), beta=beta) > 0


def test_an_advantage_temperature_just_above_beta_is_not_enough():
    options = {"estimator": "oapl-decoupled", "group_size": 4, "beta": 0.1, "advantage_beta": 0.12}
    assert theory.z_exp([0.5, 0.5], theory.population_advantage([0, 1], [0.5, 0.5], **options), beta=0.1) < 1


@given(outcomes(), st.sampled_from([10.0, 100.0, 1e4]))
def test_the_large_temperature_expansion(outcome, beta):
    rewards = outcome[1]
    expansion = rewards - rewards.mean() - rewards.var(correction=0) / (2 * beta)
    assert (ll.oapl_advantage(rewards, beta=beta) - expansion).abs().max() < 0.02 / beta**2


@given(outcomes())
def test_the_population_advantage_is_the_mean_over_all_groups(outcome):
    probs, rewards = outcome
    assume(len(probs) <= 4)
    expected = torch.zeros_like(rewards)
    for first, *others in itertools.product(range(len(probs)), repeat=4):
        expected[first] += probs[others].prod() * ll.oapl_advantage(rewards[[first, *others]], beta=0.3)[0]
    torch.testing.assert_close(
        theory.population_advantage(rewards, probs, estimator="oapl", group_size=4, beta=0.3), expected
    )


def test_gradient_descent_through_the_kernels_reaches_the_lambert_target():
    old, rewards = torch.tensor([0.5, 0.3, 0.15, 0.05]), torch.tensor([0.0, 0.2, 1.0, 0.7])
    advantages = theory.population_advantage(rewards, old, estimator="lambert", group_size=4, beta=0.5)
    logits = old.log()[:, None].requires_grad_()
    optimizer = torch.optim.SGD([logits], lr=4, momentum=0.8)
    for _ in range(150):
        inputs = (torch.ones(4, 1, 1), logits, torch.arange(4)[:, None], old.log()[:, None], advantages)
        optimizer.zero_grad()
        (ll.fused_regression_loss(*inputs, beta=0.5, reduction="none").loss @ old).backward()
        optimizer.step()
    target = theory.target_policy(old, advantages, beta=0.5).probs
    torch.testing.assert_close(logits.detach().double().softmax(0)[:, 0], target, rtol=0, atol=1e-4)
    assert (target - (old.log() + advantages / 0.5).softmax(0)).abs().max() > 0.03
