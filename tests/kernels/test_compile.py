import pytest
import torch
from oracle import random_head
from torch.fx.experimental.proxy_tensor import make_fx

import lambertloss as ll
from lambertloss.kernels import ops, sequence_ops
from lambertloss.kernels.forward_pass import Method
from lambertloss.kernels.interface import Head, Needs


@pytest.mark.parametrize("logits", ["exact", "screened"])
def test_the_head_operators_pass_opcheck(gradient, logits):
    hidden, weight, targets = random_head((5,), 8, 40)
    head = Head(hidden, weight, torch.randn(40), targets, torch.ones(5), 0.5, 30.0)
    leaves = head._replace(**{name: getattr(head, name).clone().requires_grad_() for name in Needs._fields})
    rest = (
        *Method("native", logits, gradient, capacity=8, trains_head=True),
        torch.tensor([1]),
        None,
    )
    outputs = list(ops._head_stats(*head, *rest))
    torch.use_deterministic_algorithms(True)  # so that the slots that are not in use compare equal
    try:
        results = [
            torch.library.opcheck(ops._head_stats, (*leaves, *rest)),
            torch.library.opcheck(
                ops._head_gradients, (*head, "native", outputs, torch.randn(4, 5), [True, False, True])
            ),
        ]
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(set(result.values()) == {"SUCCESS"} for result in results)


@pytest.mark.parametrize("gradient", ["exact", "auto"])
@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_compiled_graph_knows_the_shapes_of_what_is_kept(backend, gradient, is_frozen):
    hidden, weight, targets = random_head((5,), 8, 40)
    head = Head(hidden, weight, None, targets, torch.ones(5), 1.0, 0.0)
    method = Method(backend, "exact", gradient, 8, not is_frozen, is_frozen, hold_bytes=1 << 20)
    results = torch.library.opcheck(ops._head_stats, (*head, *method, None, None), test_utils="test_faketensor")
    assert set(results.values()) == {"SUCCESS"}


def test_every_operator_that_may_wait_is_kept_out_of_cuda_graphs():
    from torch._inductor.utils import is_cudagraph_unsafe_fx_node

    def loss(hidden, weight, ids):
        options = {"gradient": "auto", "logits": "auto"}
        return torch.autograd.grad(ll.selected_logprobs(hidden, weight, ids, **options).sum(), (hidden, weight))

    hidden, weight, _ = random_head((5,), 8, 5000)
    graph = make_fx(loss, tracing_mode="fake")(
        hidden.requires_grad_(), weight.requires_grad_(), torch.ones(5, 2).long()
    )
    ours = [node for node in graph.graph.nodes if str(node.target).startswith("lambertloss.")]
    captured = {str(node.target).split(".")[1] for node in ours if not is_cudagraph_unsafe_fx_node(node)}
    assert len(ours) > 6 and captured == {"checked"}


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
@pytest.mark.parametrize(("gradient", "logits"), [("exact", "exact"), ("sampled", "exact"), ("sampled", "screened")])
def test_one_full_graph_serves_every_token_count_with_eager_gradients(gradient, logits):
    def loss(hidden, weight, targets, old, cu_seqlens):
        options = {"softcap": 30.0, "temperature": 0.7, "gradient": gradient, "logits": logits, "eps": 0.1}
        out = ll.fused_regression_loss(
            hidden, weight, targets, old, old[:2], beta=0.1, cu_seqlens=cu_seqlens, **options
        )
        return out.loss + out.entropy.sum()

    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, dynamic=True)
    for tokens, stance in ((7, "default"), (12, "fail_on_recompile"), (2133, "fail_on_recompile")):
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


@pytest.mark.slow
def test_cross_entropy_compiles_into_one_graph():
    def loss(hidden, weight, targets):
        return ll.cross_entropy(hidden, weight, targets, label_smoothing=0.1, z_loss=0.01)

    hidden, weight, targets = random_head((7,), 8, 30)
    leaves, compiled = (hidden.requires_grad_(), weight.requires_grad_()), torch.compile(loss, fullgraph=True)
    torch.testing.assert_close(*(torch.autograd.grad(f(*leaves, targets), leaves) for f in (loss, compiled)))
