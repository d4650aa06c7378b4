import pytest
import torch
from oracle import differentiate, random_head, relative_error, truth
from torch.utils.checkpoint import checkpoint
from waits import counted_waits

import lambertloss as ll
from lambertloss import kernels
from lambertloss.head import logprobs
from lambertloss.kernels import auto_rule


def mode_of(*inputs, **options):
    """The mode that auto took, after checking that the gradient is exactly that mode's."""
    before = ll.gradient_counts()
    inputs = (*inputs, torch.randn(2, len(inputs[2])))
    torch.manual_seed(1)
    auto = differentiate(ll.token_logprobs, *inputs, gradient="auto", **options)
    (mode,) = (name for name, count in ll.gradient_counts().items() if count == before[name] + 1)
    torch.manual_seed(1)
    named = differentiate(ll.token_logprobs, *inputs, gradient=mode, **options)
    # The torch back end's BLAS may round a token differently in another batch.
    room = 1e-4 if (mode, options.get("backend")) == ("exact", "torch") else 0
    torch.testing.assert_close(auto, named, rtol=room, atol=room)
    expected = truth(*inputs, **{key: options[key] for key in options.keys() & {"bias", "mask"}})[1]
    assert max(map(relative_error, auto[1], expected)) < (0.0125 if mode == "sampled" else 2e-5)
    return mode


@pytest.mark.parametrize("name", ["native", "torch"])
@pytest.mark.parametrize(
    ("tokens", "vocab", "spread", "options", "mode"),
    [
        (800, 20_000, 8, {}, "sampled"),
        (800, 20_000, 1, {}, "exact"),
        (800, 2000, 8, {}, "exact"),
        (16, 20_000, 8, {}, "exact"),
        (800, 20_000, 8, {"mask": torch.arange(800) < 16}, "exact"),
        (800, 20_000, 8, {"eps": 0.1}, "exact"),
    ],
    ids=["peaked", "flat", "small vocabulary", "few tokens", "few tokens that count", "coarse eps"],
)
def test_auto_samples_only_where_that_is_accurate_and_faster(name, tokens, vocab, spread, options, mode):
    assert mode_of(*random_head((tokens,), 32, vocab, spread=spread), backend=name, **options) == mode


@pytest.fixture
def any_size_pays(monkeypatch):
    monkeypatch.setattr(auto_rule, "FEWEST_TOKENS", 1)
    monkeypatch.setattr(auto_rule, "SMALLEST_VOCABULARY", 1)
    monkeypatch.setattr(logprobs, "SMALLEST_VOCABULARY", 1)
    monkeypatch.setattr(auto_rule, "NARROWEST_SCREEN", 1)
    monkeypatch.setattr(auto_rule, "costs", lambda *_: auto_rule.Costs(0, 0, rough_logit=0))


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize(("spread", "mode"), [(12, "sampled"), (0.5, "exact")])
def test_a_gpu_waits_once_for_both_choices(backend, spread, mode, any_size_pays):
    hidden, weight, targets = random_head((4,), 16, 800, spread=spread)
    assert mode_of(hidden, weight, targets, backend=backend) == mode
    before = ll.gradient_counts()[mode]
    with counted_waits() as waits:
        stats = ll.token_logprobs(
            hidden, weight.requires_grad_(), targets, gradient="auto", logits="auto", backend=backend
        )
        stats.logprobs.sum().backward()
    assert len(waits) == 1 and ll.gradient_counts()[mode] == before + 1


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize(("gradient", "logits"), [("auto", "auto"), ("sampled", "auto"), ("auto", "screened")])
def test_a_gpu_that_learns_late_that_no_token_counts_gives_zeros(backend, gradient, logits, any_size_pays):
    hidden, weight, targets = random_head((4,), 16, 70)
    options = {"mask": torch.zeros(4), "gradient": gradient, "logits": logits, "backend": backend}
    with counted_waits():
        stats, grads = differentiate(ll.token_logprobs, hidden, weight, targets, torch.ones(2, 4), **options)
    assert not any(values.any() for values in (*stats, *grads))


def test_peaks_in_the_last_rows_are_found():
    hidden, weight, targets = random_head((400,), 16, 20_000, spread=1)
    bias = torch.zeros(20_000).index_fill(0, torch.arange(19_990, 20_000), 18.0)
    assert mode_of(hidden, weight, targets % 1000, bias=bias) == "sampled"


def test_on_a_flat_softmax_each_token_is_projected_once_and_only_one_chunk_is_sampled(
    backend, any_size_pays, monkeypatch
):
    module, calls = kernels.load_backend(backend), []

    def record(owner, name, size):
        real = getattr(owner, name)

        def recording(*arguments):
            calls.append((name, int(size(*arguments))))
            return real(*arguments)

        monkeypatch.setattr(owner, name, recording)

    record(module, "forward", lambda head, held=None: (head.targets >= 0).sum())
    record(module.new_chunk, "project", lambda _, head, screen: len(head.hidden))
    record(module.new_chunk, "sample_tokens", lambda _, draw, sample: len(draw.lines))
    record(module.new_chunk, "sample_rows", lambda _, draw, sample: len(draw.tokens))
    monkeypatch.setattr(module, "chunk_size", lambda head: 128)
    monkeypatch.setattr(kernels, "is_asynchronous", lambda device: True)
    hidden, weight, targets = random_head((384,), 16, 800, spread=0.5)
    stats = ll.token_logprobs(hidden, weight.requires_grad_(), targets, gradient="auto", backend=backend)
    assert calls == [("project", 128), ("sample_tokens", 128), ("forward", 256)]
    expected = ll.reference.token_logprobs(hidden.double(), weight.double(), targets)
    torch.testing.assert_close(tuple(stats), tuple(expected), check_dtype=False, rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_makes_the_same_choice_and_the_same_draw(reentrant):
    hidden, weight, targets = random_head((400,), 16, 20_000, spread=8)

    def loss(weight):
        return ll.token_logprobs(hidden, weight, targets, gradient="auto").logprobs.sum()

    before = ll.gradient_counts()["sampled"]
    torch.manual_seed(1)
    (plain,) = torch.autograd.grad(loss(weight.requires_grad_()), weight)
    torch.manual_seed(1)
    checkpoint(loss, weight, use_reentrant=reentrant).backward()
    assert torch.equal(plain, weight.grad) and ll.gradient_counts()["sampled"] == before + 2


@pytest.mark.slow
def test_one_compiled_graph_serves_both_choices():
    def loss(hidden, weight, targets):
        return ll.token_logprobs(hidden, weight, targets, gradient="auto").logprobs.sum()

    torch.compiler.reset()
    compiled, stance = torch.compile(loss, fullgraph=True, dynamic=True), "default"
    for tokens, spread, mode in ((400, 8, "sampled"), (300, 1, "exact"), (9, 8, "exact")):
        hidden, weight, targets = random_head((tokens,), 16, 20_000, spread=spread)
        leaves, grads, before = (hidden.requires_grad_(), weight.requires_grad_()), [], ll.gradient_counts()[mode]
        for function in (loss, compiled):
            torch.manual_seed(1)
            with torch.compiler.set_stance(stance):
                grads.append(torch.autograd.grad(function(*leaves, targets), leaves))
        torch.testing.assert_close(*grads, rtol=1e-4, atol=1e-5)
        assert ll.gradient_counts()[mode] == before + 2
        stance = "fail_on_recompile"
