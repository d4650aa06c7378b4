import pytest
from hypothesis import given
from hypothesis import strategies as st
from trainers import make_trainer

from lambertloss.trainer.schedule import last_batch_due


@given(st.integers(0, 9), st.sampled_from(["window", "constant"]), st.lists(st.booleans(), min_size=40, max_size=40))
def test_no_batch_is_older_than_the_lag_even_if_the_sampler_changes(lag, schedule, overlapped):
    versions = []
    for step, mode in enumerate(overlapped, 1):
        versions += [step - 1] * (last_batch_due(step, lag, schedule, mode) - len(versions))
        assert 0 <= step - 1 - versions[step - 1] <= lag


@pytest.mark.parametrize(
    ("decay", "factors"),
    [("none", [0.5, 1, 1, 1, 1]), ("linear", [0.5, 1, 1, 2 / 3, 1 / 3]), ("cosine", [0.5, 1, 1, 0.75, 0.25])],
)
def test_the_learning_rate_warms_up_and_decays(tiny_task, decay, factors):
    trainer = make_trainer(tiny_task, steps=5, warmup_steps=2, decay=decay)
    start = trainer.policy.model.lm_head.weight.detach().clone()
    rates = [trainer.step()["learning_rate"]]
    assert (trainer.policy.model.lm_head.weight - start).abs().max().item() == pytest.approx(0.5e-3, rel=1e-3)
    assert rates + [trainer.step()["learning_rate"] for _ in range(4)] == pytest.approx([1e-3 * f for f in factors])
