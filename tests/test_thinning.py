import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lambertloss as ll


def test_a_chance_is_the_expected_residual_over_the_typical_one():
    advantages = torch.tensor([0.5, -0.3, 0.04, 0.0], dtype=torch.float64)
    chances = ll.thinning_chances(advantages, beta=0.01, log_ratio_rms=3, typical_size=0.4)
    assert chances.tolist() == pytest.approx([1, 0.0909**0.5 / 0.4, 0.05 / 0.4, 0.03 / 0.4])
    typical = (0.3416 / 4) ** 0.5
    assert ll.thinning_chances(advantages, beta=0.01).tolist() == pytest.approx([1, 1, 0.04 / typical, 1 / 32])
    assert ll.thinning_chances(torch.zeros(2, 2), beta=0.01).tolist() == [[1, 1], [1, 1]]


@given(st.lists(st.sampled_from([0, 1]) | st.floats(0.1, 1), max_size=9))
def test_each_weight_has_the_mean_one_and_the_count_is_steady(values):
    chances, generator = torch.tensor(values, dtype=torch.float64), torch.Generator().manual_seed(0)
    weights = torch.stack([ll.thinning_weights(chances, generator=generator) for _ in range(200)])
    assert ((weights > 0).sum(1) - chances.sum()).abs().max() <= 1
    assert ((weights == 0) | (weights == 1 / chances)).all() and not weights[:, chances == 0].any()
    assert (((weights > 0).double().mean(0) - chances).abs() <= 4 * (chances * (1 - chances) / 200).sqrt()).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ll.thinning_weights(torch.tensor([1.5])), "chances must lie"),
        (lambda: ll.thinning_chances(torch.tensor([torch.nan]), beta=1), "advantages must be finite"),
        (lambda: ll.thinning_chances(torch.ones(1), beta=1, log_ratio_rms=-1), "log_ratio_rms must be"),
    ],
)
def test_bad_values_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
