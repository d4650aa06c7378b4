"""A fused student with a fused teacher, against the two models' own logits in float64."""

import copy

import processes
import pytest
import torch
from oracle import relative_error
from peft import LoraConfig, get_peft_model
from tiny_models import own_logprobs, tiny
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Shard, distribute_tensor, init_device_mesh

import lambertloss as ll
from lambertloss.integrations.hf import fuse_head, teacher_head


def reverse_kl(student, teacher, ids, temperature=1.0):
    logits = [model(input_ids=ids).logits[..., :51] / temperature for model in (student, teacher)]
    return torch.distributions.kl_divergence(*(torch.distributions.Categorical(logits=own) for own in logits))


def check_gradients(model, truth):
    for parameter, expected in zip(model.parameters(), truth.parameters(), strict=True):
        if parameter.requires_grad:
            grad = parameter.grad.full_tensor() if isinstance(parameter, DTensor) else parameter.grad
            assert relative_error(grad, expected.grad) < 1e-4


def with_lora(model):
    return get_peft_model(model, LoraConfig(target_modules=["lm_head", "q_proj"], init_lora_weights=False))


@pytest.mark.filterwarnings("ignore:.*tie")
@pytest.mark.parametrize("wrap", [lambda model: model, with_lora], ids=["plain", "LoRA"])
def test_both_heads_keep_their_own_transforms(wrap):
    student = wrap(tiny("gemma2", final_logit_softcapping=2.0))
    teacher = wrap(tiny("cohere", logit_scale=0.5, hidden_size=24, vocab_size=60))
    truths, ids, mask = (
        [copy.deepcopy(m).double() for m in (student, teacher)],
        torch.randint(51, (2, 7)),
        torch.rand(2, 7),
    )
    expected = reverse_kl(*truths, ids, temperature=0.7) * (mask > 0.3)
    head = teacher_head(fuse_head(teacher), input_ids=ids)
    divergence, _ = fuse_head(student, temperature=0.7, ignore_index=0)(input_ids=ids, teacher=head, mask=mask > 0.3)
    (divergence.sum() + expected.sum()).backward()
    torch.testing.assert_close(divergence.double(), expected, rtol=1e-4, atol=1e-6)
    check_gradients(student, truths[0])
    assert all(parameter.grad is None for parameter in teacher.parameters())


def test_with_targets_a_call_gives_their_logprobs_too():
    student, teacher, (ids, targets) = tiny("phi"), tiny("llama"), torch.randint(51, (2, 2, 7))
    truths = [copy.deepcopy(model).double() for model in (student, teacher)]
    counts = targets % 5 > 0
    expected = (reverse_kl(*truths, ids) - own_logprobs(truths[0], ids, targets)) * counts
    head = teacher_head(fuse_head(teacher), input_ids=ids)
    stats = fuse_head(student)(input_ids=ids, targets=targets.where(counts, -100), teacher=head)
    ((stats.divergence - stats.logprobs).sum() + expected.sum()).backward()
    torch.testing.assert_close((stats.divergence - stats.logprobs).double(), expected, rtol=1e-4, atol=1e-6)
    assert relative_error(student.lm_head.weight.grad, truths[0].lm_head.weight.grad) < 1e-4


def test_mistakes_are_named():
    model, ids = tiny("llama"), torch.randint(51, (1, 4))
    with pytest.raises(ValueError, match="call fuse_head on it first"):
        teacher_head(model, input_ids=ids)
    with pytest.raises(TypeError, match="give mask to the student's call"):
        teacher_head(fuse_head(model), input_ids=ids, mask=ids > 0)
    head = teacher_head(model, input_ids=ids)
    with pytest.raises(ValueError, match="one vector for each"):
        model(input_ids=ids[:, :3], teacher=head)
    with pytest.raises(ValueError, match="takes no labels"):
        model(input_ids=ids, labels=ids, teacher=head)


def both_sharded(world):
    for tied in (True, False):
        torch.manual_seed(0)
        student, teacher = (tiny("qwen3", tie_word_embeddings=tied, hidden_size=size) for size in (32, 48))
        truths = [copy.deepcopy(model).double() for model in (student, teacher)]
        batches = [torch.randint(3, 51, (1 + rank, 5 + 3 * rank)) for rank in range(2)]
        (sum(reverse_kl(*truths, ids).sum() for ids in batches) / 2).backward()
        for model in (student, teacher.requires_grad_(False)):
            for unit in (*model.model.layers, *([] if tied else [model.lm_head]), fuse_head(model)):
                fully_shard(unit, reshard_after_forward=True)
        head = teacher_head(teacher, input_ids=batches[world.rank])
        student(input_ids=batches[world.rank], teacher=head).divergence.sum().backward()
        check_gradients(student, truths[0])

    weight = distribute_tensor(torch.randn(6, 4), init_device_mesh("cpu", (2,)), [Shard(0)])
    with pytest.raises(ValueError, match="no vocabulary-parallel head, and teacher_weight"):
        ll.token_divergence(torch.randn(3, 4), torch.randn(6, 4), torch.randn(3, 4), weight)


def test_under_fsdp_ranks_get_one_processs_gradients():
    processes.run(both_sharded, ranks=2)
