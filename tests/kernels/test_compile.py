import pytest
import torch
from oracle import random_head

import lambertloss as ll
from lambertloss.kernels import ops, sequence_ops


@pytest.mark.parametrize("capacity", [0, 8])
def test_the_head_operators_pass_opcheck(capacity):
    hidden, weight, targets = random_head((5,), 8, 40)
    head = (hidden, weight, torch.randn(40), targets, torch.ones(5), 0.5, 30.0, "native")
    leaves = [tensor.clone().requires_grad_() for tensor in head[:3]]
    plan = (torch.tensor([1]), ops.survey(*head), capacity, True, False) if capacity else (None, None, 0, False, False)
    outputs = list(ops.head_stats(*head, *plan))
    results = [
        torch.library.opcheck(ops.survey, head),
        torch.library.opcheck(ops.head_stats, (*leaves, *head[3:], *plan)),
        torch.library.opcheck(ops.head_gradients, (*head, outputs, torch.randn(3, 5), [True, False, True])),
    ]
    assert all(set(result.values()) == {"SUCCESS"} for result in results)


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
def test_the_other_operators_pass_opcheck(backend):
    values, boundaries = torch.randn(5, requires_grad=True), torch.tensor([0, 2, 5])
    regression = (values, torch.randn(5), torch.ones(5, dtype=torch.bool), boundaries, torch.randn(2), 0.1)
    results = [
        torch.library.opcheck(sequence_ops.segment_sums, (values, boundaries)),
        torch.library.opcheck(sequence_ops.triton_regression, regression),
        torch.library.opcheck(ops.checked, (boundaries, boundaries >= 0, "never")),
        torch.library.opcheck(ops.draw_seed, (boundaries,), test_utils=("test_schema", "test_faketensor")),
    ]
    assert all(set(result.values()) == {"SUCCESS"} for result in results)


@pytest.mark.slow
def test_one_full_graph_serves_every_token_count_with_eager_gradients(gradient):
    def loss(hidden, weight, targets, old, cu_seqlens):
        options = {"softcap": 30.0, "temperature": 0.7, "gradient": gradient, "eps": 0.1}
        out = ll.fused_regression_loss(
            hidden, weight, targets, old, old[:2], beta=0.1, cu_seqlens=cu_seqlens, **options
        )
        return out.loss + out.entropy.sum()

    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, dynamic=True)
    for tokens, stance in ((7, "default"), (12, "fail_on_recompile"), (33, "fail_on_recompile")):
        hidden, weight, targets = random_head((tokens,), 16, 300)
        inputs = (
            hidden.requires_grad_(),
            weight.requires_grad_(),
            targets,
            -torch.rand(tokens),
            torch.tensor([0, 3, tokens]),
        )
        grads = []
        for function in (loss, compiled):
            torch.manual_seed(1)
            with torch.compiler.set_stance(stance):
                grads.append(torch.autograd.grad(function(*inputs), inputs[:2]))
        torch.testing.assert_close(*grads, rtol=1e-4, atol=1e-5)
    targets[0] = 300
    with pytest.raises(ValueError, match="targets must lie"):
        compiled(*inputs)
