"""The library on two real ranks."""

import copy

import processes
import pytest
import torch
import torch.distributed as dist
from manual import recipe
from oracle import differentiate, random_head, relative_error, truth
from tiny_models import own_logprobs, tiny
from token_set_oracle import compare, selected, within_support
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor, Shard, distribute_tensor, init_device_mesh
from torch.profiler import profile

import lambertloss as ll
from lambertloss.integrations.hf import fuse_head


def data_parallel(world, wrapper, tied):
    torch.manual_seed(0)
    model = tiny("qwen3", tie_word_embeddings=tied)
    alone = copy.deepcopy(model).double()
    batches = [torch.randint(3, 51, (2, 1 + rank, 5 + 3 * rank)) for rank in range(2)]
    (sum(own_logprobs(alone, *batch).sum() for batch in batches) / 2).backward()

    if wrapper == "ddp":
        model = torch.nn.parallel.DistributedDataParallel(fuse_head(model))
    else:
        for unit in (*model.model.layers, *([] if tied else [model.lm_head]), fuse_head(model)):
            fully_shard(unit)
    with profile() as forward:
        stats = model(input_ids=batches[world.rank][0], targets=batches[world.rank][1])
    stats.logprobs.sum().backward()
    if wrapper == "fsdp":
        assert sum(event.name == "fsdp::all_gather_copy_in" for event in forward.events()) == 4 - tied  # one a unit
    for parameter, expected in zip(model.parameters(), alone.parameters(), strict=True):
        grad = parameter.grad.full_tensor() if isinstance(parameter, DTensor) else parameter.grad
        assert relative_error(grad, expected.grad) < 1e-4


@pytest.mark.parametrize(("wrapper", "tied"), [("ddp", True), ("fsdp", True), ("fsdp", False)])
@pytest.mark.slow
def test_ranks_with_different_data_get_one_processs_gradients(wrapper, tied):
    processes.run(data_parallel, wrapper, tied, ranks=2)


def labels_under_fsdp(world):
    torch.manual_seed(0)
    model, ids = tiny("qwen3", tie_word_embeddings=False), torch.randint(3, 51, (2, 2, 6))
    alone = copy.deepcopy(model).double()
    (sum(alone(input_ids=batch, labels=batch).loss for batch in ids) / 2).backward()
    for unit in (*model.model.layers, model.lm_head, model):
        fully_shard(unit)
    fuse_head(model, labels=True)(input_ids=ids[world.rank], labels=ids[world.rank]).loss.backward()
    for parameter, expected in zip(model.parameters(), alone.parameters(), strict=True):
        assert relative_error(parameter.grad.full_tensor(), expected.grad) < 1e-4


def test_labels_are_fused_where_the_head_is_a_unit_of_its_own():
    processes.run(labels_under_fsdp, ranks=2)


def mixed_precision(world):
    """A softcap that only the first call can find, with every unit's output rounded."""
    torch.manual_seed(0)
    sizes = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16, "output_router_logits": True}
    for model in (tiny("qwen3_moe", **sizes), tiny("gemma2", final_logit_softcapping=2.0, tie_word_embeddings=False)):
        ids, targets = torch.randint(3, 51, (2, 2, 7))
        alone = copy.deepcopy(model)
        for parameter in alone.parameters():
            parameter.data = parameter.data.bfloat16()
        expected = fuse_head(alone)(input_ids=ids, targets=targets, temperature=0.6)
        fully_shard(model.lm_head, mp_policy=MixedPrecisionPolicy(torch.bfloat16))
        fuse_head(fully_shard(model, mp_policy=MixedPrecisionPolicy(torch.bfloat16, output_dtype=torch.bfloat16)))
        stats = model(input_ids=ids, targets=targets, temperature=0.6)
        torch.testing.assert_close((*stats, stats.aux_loss), (*expected, expected.aux_loss), rtol=0, atol=0)
        for result in (stats, expected):
            result.logprobs.sum().backward()
        for parameter, other in zip(model.parameters(), alone.parameters(), strict=True):
            assert relative_error(parameter.grad.full_tensor(), other.grad.double()) < 0.01
        with pytest.raises(ValueError, match=r"FSDP has rounded temperature.*cast_forward_inputs=False"):
            model(input_ids=ids, targets=targets, temperature=torch.full((2, 7), 0.6))


def test_fsdps_mixed_precision_rounds_nothing_of_ours_in_silence():
    processes.run(mixed_precision, ranks=2)


def vocabulary_parallel(world):
    torch.manual_seed(0)
    hidden, weight, targets = random_head((2, 3), 8, 101)
    targets[0] = torch.tensor([0, 100, -100])
    upstream, bias, options = torch.randn(2, 2, 3), torch.randn(101), {"softcap": 5.0, "temperature": 0.7}
    expected, expected_grads = truth(hidden, weight, targets, upstream, bias=bias, **options)

    def check(stats, grads, rows, gradient):
        torch.testing.assert_close(tuple(stats), tuple(expected), check_dtype=False, rtol=1e-5, atol=1e-5)
        for actual, wanted in zip(
            grads, (expected_grads[0], expected_grads[1][rows], expected_grads[2][rows]), strict=True
        ):
            assert relative_error(actual, wanted) < (1e-5 if gradient == "exact" else 0.03)

    mesh = init_device_mesh("cpu", (2,))
    for gradient in ("exact", "sampled"):
        for backend, cut in (("native", 70), ("torch", 1), ("native", 101), ("triton", 30)):
            rows = (slice(cut), slice(cut, None))[world.rank]
            settings = {"process_group": dist.group.WORLD, "gradient": gradient, "backend": backend, **options}
            check(
                *differentiate(ll.token_logprobs, hidden, weight[rows], targets, upstream, bias[rows], **settings),
                rows,
                gradient,
            )
        sharded = [distribute_tensor(tensor, mesh, [Shard(0)]) for tensor in (weight, bias)]
        stats, grads = differentiate(
            ll.token_logprobs, hidden, sharded[0], targets, upstream, sharded[1], gradient=gradient, **options
        )
        check(stats, (grads[0], grads[1].full_tensor(), grads[2].full_tensor()), slice(None), gradient)

    rows, smoothing = (slice(70), slice(70, None))[world.rank], {"label_smoothing": 0.2, "z_loss": 0.1}
    whole, part = ([hidden.clone().requires_grad_(), some.clone().requires_grad_()] for some in (weight, weight[rows]))
    alone = ll.cross_entropy(*whole, targets, bias=bias, **smoothing)
    shared = ll.cross_entropy(*part, targets, bias=bias[rows], process_group=dist.group.WORLD, **smoothing)
    (alone + shared).backward()
    torch.testing.assert_close((shared, part[0].grad, part[1].grad), (alone, whole[0].grad, whole[1].grad[rows]))

    ids, rows = (
        torch.tensor([[[0, 100, -100], [70, 69, 5], [3, -100, -100]]] * 2),
        (slice(70), slice(70, None))[world.rank],
    )
    head, method = (hidden, weight, bias), {"process_group": dist.group.WORLD}
    compare(ll.selected_logprobs, selected, head, (ids,), options, method, 2e-5, rows)
    compare(ll.support_logprobs, within_support, head, (ids[..., 0], ids), options, method, 2e-5, rows)

    # The second shard holds only rare rows. Its softmax alone is flat, but it need not keep much of it.
    many, wide, _ = random_head((300,), 8, 12_000)
    inputs, bias = (many, wide, torch.randint(20, (300,)), torch.randn(2, 300)), 14.0 * (torch.arange(12_000) < 20)
    rows, before = slice(6000 * world.rank, 6000 * (world.rank + 1)), ll.gradient_counts()["sampled"]
    settings = {"bias": bias[rows], "gradient": "auto", "process_group": dist.group.WORLD}
    grads = differentiate(ll.token_logprobs, many, wide[rows], *inputs[2:], **settings)[1]
    exact = truth(*inputs, bias=bias)[1]
    assert ll.gradient_counts()["sampled"] == before + 1 and relative_error(grads[0], exact[0]) < 0.01
    assert torch.cosine_similarity(grads[1].double(), exact[1][rows]).mean() > 0.6  # row by row

    settings |= {"logits": "screened", "gradient": "sampled"}
    stats, grads = differentiate(ll.token_logprobs, many, wide[rows], *inputs[2:], **settings)
    assert (stats.logprobs - truth(*inputs, bias=bias)[0].logprobs).abs().max() < 2e-3
    assert relative_error(grads[0], exact[0]) < 0.01

    with pytest.raises(ValueError, match="same hidden and targets on every rank"):
        ll.token_logprobs(hidden + world.rank, sharded[0], targets)
    with pytest.raises(ValueError, match="targets must lie"):
        ll.token_logprobs(hidden, sharded[0], targets + 1)
    names = {"ll": ll, "hidden": hidden, "targets": targets, "weight": weight, "mesh": mesh}
    exec(recipe("docs/integrations.md", "Vocabulary-parallel heads"), names)
    torch.testing.assert_close(names["stats"], ll.token_logprobs(hidden, weight, targets))


@pytest.mark.skipif(torch.cuda.is_available(), reason="runs the Triton kernels on CPU ranks, in the interpreter")
def test_a_head_sharded_by_rows_needs_no_gather():
    processes.run(vocabulary_parallel, ranks=2)
