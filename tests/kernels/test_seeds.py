"""The sampled gradient follows torch's seed, and leaves torch's random numbers as they would have been."""

import pytest
import torch
import torch.nn.functional as F
from oracle import random_head
from torch.utils.checkpoint import checkpoint

import lambertloss as ll
from lambertloss.kernels.seeds import next_seed


@pytest.mark.parametrize("drawn_before", [0, 1, 3, 623, 624, 625])
def test_the_generator_gives_the_same_numbers_whether_or_not_seeds_are_taken(drawn_before):
    def numbers(seeds):
        torch.manual_seed(2**32 - 1)  # whose first word is about to carry
        parts = [torch.rand(drawn_before)]
        for count in (1, 3, 700, 1300):
            assert len({next_seed() for _ in range(seeds)}) == seeds
            parts.append(torch.randn(count))
        return torch.cat(parts), torch.initial_seed()

    torch.testing.assert_close(numbers(3), numbers(0), rtol=0, atol=0)


def test_seeding_and_restoring_the_state_repeat_the_seeds():
    def two(seed):
        torch.manual_seed(seed)
        return [next_seed(), next_seed()]

    assert two(1) == two(1) and len({*two(1), *two(2)}) == 4
    with torch.random.fork_rng([]):
        inside = next_seed()
    assert next_seed() == inside


@pytest.mark.parametrize("reentrant", [False, True])
def test_dropout_after_a_sampled_head_gets_the_same_mask_in_a_checkpoints_second_pass(reentrant):
    hidden, weight, targets = random_head((40,), 8, 300)

    def dropped(hidden):
        return F.dropout(ll.token_logprobs(hidden, weight, targets, gradient="sampled").logprobs)

    values = checkpoint(dropped, hidden.requires_grad_(), use_reentrant=reentrant)
    values.sum().backward()
    assert torch.equal(hidden.grad.any(1), values != 0) and not values.all()
