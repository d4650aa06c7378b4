import math

import pytest
import torch
from divergences import KINDS, check_divergence, differentiate, random_pair, trained_pair, truth
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import relative_error

import lambertloss as ll
from lambertloss.kernels import native
from lambertloss.kernels.divergence import backward_pass, forward_pass

DTYPES = (torch.float32, torch.bfloat16, torch.float16)
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


@pytest.fixture
def small_blocks(monkeypatch):
    """Several chunks, spans and slabs at a test's sizes."""
    monkeypatch.setattr(forward_pass, "CHUNK_BYTES", 1)
    monkeypatch.setattr(forward_pass, "SLAB_ELEMENTS", 1)
    monkeypatch.setattr(backward_pass, "SPAN", 50)


def test_the_reference_is_torchs_own_kl():
    heads = [x.double() for x in random_pair((5,), 40)]
    s, t = (torch.distributions.Categorical(logits=h @ w.T / 0.7) for h, w in (heads[:2], heads[2:]))
    m, kl = torch.distributions.Categorical(0.3 * t.probs + 0.7 * s.probs), torch.distributions.kl_divergence
    expected = {"reverse_kl": kl(s, t), "forward_kl": kl(t, s), "jsd": 0.3 * kl(t, m) + 0.7 * kl(s, m)}
    for name, kind in KINDS.items():
        actual = ll.reference.token_divergence(*heads, temperature=0.7, **kind)
        torch.testing.assert_close(tuple(actual), (expected[name], s.entropy()))


@every_kind
def test_every_option_at_once_in_several_blocks(backend, kind, small_blocks):
    mask = torch.rand(2, 90) < 0.8
    hidden, weight, teacher_hidden, teacher_weight = random_pair((2, 90), 600, widths=(19, 33))
    hidden[~mask], teacher_hidden[~mask] = math.nan, math.inf
    student = {"bias": torch.randn(600), "logit_scale": 1.3, "softcap": 5.0}
    teacher = {"teacher_bias": torch.randn(570), "teacher_logit_scale": 0.6, "teacher_softcap": 9.0}
    heads, shared = (hidden, weight, teacher_hidden, teacher_weight[:570]), {"temperature": torch.rand(2, 90) + 0.5}
    outputs, grads = check_divergence(heads, {"backend": backend}, mask=mask, **kind, **student, **teacher, **shared)
    assert not outputs.divergence[~mask].any() and not grads[0][~mask].any() and not grads[1][570:].any()


@given(data=st.data())
@settings(max_examples=12)
def test_any_shapes_dtypes_and_strides(backend, data):
    tokens, vocab = data.draw(st.integers(1, 70)), data.draw(st.integers(2, 300))
    widths = data.draw(st.tuples(st.integers(2, 40), st.integers(1, 40)))
    dtypes = data.draw(st.tuples(st.sampled_from(DTYPES), st.sampled_from(DTYPES)))
    heads = random_pair((tokens,), vocab, widths, dtypes)
    if data.draw(st.booleans()):
        heads = [x.T.contiguous().T for x in heads]
    method = {"backend": backend, "hold_mib": data.draw(st.sampled_from([0, 0.01, math.inf]))}
    options = KINDS[data.draw(st.sampled_from(list(KINDS)))] | {"trains_head": data.draw(st.booleans())}
    check_divergence(heads, method, by_entropy=data.draw(st.sampled_from([0, 1])), **options)


@pytest.mark.parametrize("instruction_set", native.instruction_sets())
@pytest.mark.parametrize("teacher_dtype", DTYPES[:2])
def test_each_native_instruction_set(instruction_set, teacher_dtype, monkeypatch):
    monkeypatch.setenv("LAMBERTLOSS_CPU_ISA", instruction_set)
    heads = trained_pair(70, 1500, dtype=torch.bfloat16)
    heads = (*heads[:2], *(x.to(teacher_dtype) for x in heads[2:]))
    for kind in KINDS.values():
        check_divergence(heads, {"backend": "native"}, **kind)
        shortcuts = {"backend": "native", "gradient": "sampled", "logits": "screened"}
        check_divergence(heads, shortcuts, limit=5e-3, noise=0.05, **kind)


@pytest.mark.parametrize(
    ("options", "by_entropy", "matmuls"),
    [
        ({}, 1, 6),
        ({"trains_head": False}, 0, 3),
        ({"trains_head": False}, 1, 6),
        ({"hold_mib": math.inf}, 0, 4),
        ({"hold_mib": 70 * 600 * 4 / 2**20}, 0, 5),
        ({"hold_mib": math.inf}, 1, 6),
    ],
)
def test_the_matmuls_that_each_way_takes(backend, options, by_entropy, matmuls, small_blocks, monkeypatch):
    pairs, logits = forward_pass.load_pair_backend(backend), []

    def counted(function, place):
        return lambda *arguments: logits.append(arguments[place].numel()) or function(*arguments)

    monkeypatch.setattr(pairs, "write_logits", counted(pairs.write_logits, 2))
    monkeypatch.setattr(pairs, "add_product", counted(pairs.add_product, 1))
    method = {"backend": backend, "hold_mib": options.get("hold_mib", 0)}
    check_divergence(random_pair((140,), 600), method, by_entropy, trains_head=options.get("trains_head", True))
    assert sum(logits) == matmuls * 140 * 600


@every_kind
@pytest.mark.parametrize("offset", [0, -100])
def test_a_student_near_its_teacher_is_still_measured_precisely(backend, kind, offset):
    heads, bias = trained_pair(40, 700, distance=0.005), torch.full((700,), float(offset))
    upstream, options = torch.tensor([[1.0], [0.0]]).expand(2, 40), {"bias": bias, "teacher_bias": bias + 3, **kind}
    (divergence, _), grads = differentiate(ll.token_divergence, heads, upstream, backend=backend, **options)
    (expected, _), true_grads = truth(heads, upstream, **options)
    assert 1e-6 < expected.median() < 2e-4
    torch.testing.assert_close(divergence.double(), expected, rtol=5e-3, atol=1e-9)
    assert max(map(relative_error, grads, true_grads)) < 3e-3


@every_kind
@pytest.mark.parametrize("method", [{}, {"gradient": "sampled", "logits": "screened"}], ids=["exact", "shortcuts"])
@pytest.mark.filterwarnings("ignore:.*no 8-bit matmul")
def test_equal_heads_give_zero_and_no_gradient(backend, kind, method):
    hidden, weight, *_ = trained_pair(20, 500, dtype=torch.bfloat16)
    upstream, heads = torch.tensor([[1.0], [0.0]]).expand(2, 20), (hidden, weight, hidden, weight)
    (divergence, _), grads = differentiate(ll.token_divergence, heads, upstream, backend=backend, **kind, **method)
    assert not divergence.any() and not any(grad.any() for grad in grads)


@every_kind
@pytest.mark.parametrize("method", [{}, {"gradient": "sampled", "logits": "screened"}], ids=["exact", "shortcuts"])
@pytest.mark.filterwarnings("ignore:.*no 8-bit matmul")
def test_rows_that_both_heads_forbid_are_harmless(backend, kind, method):
    bias = torch.zeros(700).index_fill_(0, torch.cat([torch.arange(300), torch.tensor([555, 699])]), -math.inf)
    tolerances = {"limit": 5e-3, "noise": 0.05} if method else {}
    options = {"bias": bias, "teacher_bias": bias, **kind, **tolerances}
    _, grads = check_divergence(trained_pair(20, 700), {"backend": backend, **method}, **options)
    assert not grads[1][bias.isinf()].any()


@every_kind
def test_logits_hundreds_of_nats_apart_keep_their_ratio(backend, kind):
    check_divergence(random_pair((9,), 300), {"backend": backend}, temperature=0.02, noise=2e-4, limit=1e-4, **kind)


def test_a_row_that_one_head_forbids_makes_only_the_kl_into_it_infinite(backend):
    heads, bias = random_pair((4,), 50), torch.zeros(50).index_fill_(0, torch.tensor([7]), -math.inf)
    assert ll.token_divergence(*heads, teacher_bias=bias, backend=backend).divergence.isposinf().all()
    for name in ("forward_kl", "jsd"):
        check_divergence(heads, {"backend": backend}, teacher_bias=bias, **KINDS[name])


def test_a_nan_stays_with_its_token(backend, gradient):
    hidden, weight, teacher_hidden, teacher_weight = random_pair((5,), 300)
    hidden[1, 3] = teacher_hidden[3, 0] = math.nan
    options = {"backend": backend, "gradient": gradient}
    divergence, _ = ll.token_divergence(hidden.requires_grad_(), weight, teacher_hidden, teacher_weight, **options)
    assert divergence.isnan().tolist() == [False, True, False, True, False]
    assert torch.autograd.grad(divergence.sum(), hidden)[0][::2].isfinite().all()


@pytest.mark.parametrize("shape", [(0,), (3, 0), (4,)])
def test_nothing_to_count_gives_zeros(backend, gradient, shape):
    options = {"mask": torch.zeros(shape), "backend": backend, "gradient": gradient, "logits": "auto"}
    outputs, grads = differentiate(ll.token_divergence, random_pair(shape, 30), torch.ones(2, *shape), **options)
    assert outputs.divergence.shape == shape and not any(x.any() for x in (*outputs, *grads))


def test_the_teacher_gets_no_gradient_and_a_longer_one_is_cut():
    hidden, weight, *teacher = (x.requires_grad_() for x in random_pair((4,), 300))
    bias = torch.randn(300, requires_grad=True)
    divergence, _ = ll.token_divergence(hidden, weight[:280], *teacher, teacher_bias=bias)
    divergence.sum().backward()
    assert hidden.grad is not None and all(x.grad is None for x in (*teacher, bias))
    cut = ll.token_divergence(hidden, weight[:280], teacher[0], teacher[1][:280], teacher_bias=bias[:280])
    assert torch.equal(divergence, cut.divergence)


@pytest.mark.parametrize(
    ("backend", "kind", "method"),
    [  # in Triton's interpreter each takes long, and "both" reaches the same kernels
        pytest.param(
            backend,
            KINDS[kind],
            method,
            id=f"{backend}-{name}",
            marks=[pytest.mark.thorough] * (backend == "triton" and name != "both"),
        )
        for backend in ("native", "torch", "triton")
        for name, kind, method in [
            ("sampled", "forward_kl", {"gradient": "sampled"}),
            ("screened", "jsd", {"logits": "screened"}),
            ("both", "reverse_kl", {"gradient": "sampled", "logits": "screened"}),
        ]
    ],
    indirect=["backend"],
)
@pytest.mark.filterwarnings("ignore:.*no 8-bit matmul")
def test_the_shortcuts_in_several_chunks(backend, kind, method, small_blocks):
    hidden, weight, teacher_hidden, teacher_weight = trained_pair(180, 1100)
    options = {"mask": torch.rand(180) < 0.9, "temperature": 0.9, "bias": torch.randn(1100) / 4, **kind}
    limit, noise = 3e-3 if "logits" in method else 2e-5, 0.03 if "gradient" in method else 4e-3
    heads = (hidden, weight, teacher_hidden, teacher_weight[:1050])
    _, grads = check_divergence(heads, {"backend": backend, **method}, limit=limit, noise=noise, **options)
    assert not grads[1][1050:].any() and not grads[2][1050:].any()


@pytest.mark.parametrize("backend", ["native", "torch"])
@every_kind
def test_the_sampled_gradient_is_unbiased(backend, kind):
    heads, upstream, options = random_pair((150,), 200, spread=1.0), torch.randn(2, 150), {"softcap": 4.0, **kind}
    method, draws = {"gradient": "sampled", "eps": 1 / 8, "backend": backend}, 64
    samples = [differentiate(ll.token_divergence, heads, upstream, **method, **options)[1] for _ in range(draws)]
    for grads, expected in zip(zip(*samples, strict=True), truth(heads, upstream, **options)[1], strict=True):
        single, mean = relative_error(grads[0], expected), relative_error(torch.stack(grads).mean(0), expected)
        assert single > 0.2 and mean < 1.25 * single / draws**0.5


def test_a_seed_repeats_the_sample(backend):
    heads, runs = trained_pair(30, 500), []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        options = {"gradient": "sampled", "eps": 1 / 16, "backend": backend}
        runs.append(differentiate(ll.token_divergence, heads, torch.ones(2, 30), **options)[1][0])
    assert torch.equal(runs[0], runs[1]) and not torch.equal(runs[0], runs[2])


@pytest.mark.parametrize(("spread", "takes_them"), [(1.0, True), (0.02, False)], ids=["peaked", "flat"])
def test_auto_takes_the_shortcuts_only_where_they_beat_eager_bfloat16(spread, takes_them, monkeypatch):
    monkeypatch.setenv("LAMBERTLOSS_CPU_ISA", "avx2" if "avx2" in native.instruction_sets() else "portable")
    hidden, weight, teacher_hidden, _ = trained_pair(400, 16_000, width=128, dtype=torch.bfloat16)
    heads, upstream = (
        (hidden, weight * spread, teacher_hidden, weight * spread),
        torch.tensor([[1.0], [0.0]]).expand(2, 400),
    )
    before = ll.gradient_counts()["sampled"], ll.logits_counts()["screened"]
    ours = differentiate(ll.token_divergence, heads, upstream, gradient="auto", logits="auto")
    assert ll.gradient_counts()["sampled"] - before[0] == takes_them
    assert ll.logits_counts()["screened"] - before[1] == (takes_them and "avx2" in native.instruction_sets())
    rounded = [(h.float() @ w.float().T).bfloat16().double() for h, w in (heads[:2], heads[2:])]
    log_s, log_t = rounded[0].requires_grad_().log_softmax(1), rounded[1].log_softmax(1)
    eager = (log_s.exp() * (log_s - log_t)).sum(1)
    eager_gradient = torch.autograd.grad(eager.sum(), rounded[0])[0] @ heads[1].double()
    (value, _), (gradient, _) = truth(heads, upstream)
    assert relative_error(ours[0].divergence, value) < relative_error(eager, value)
    assert relative_error(ours[1][0], gradient) < max(relative_error(eager_gradient, gradient), 4e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "kl"}, "kind must be one of"),
        ({"kind": "jsd", "teacher_share": 0}, "forward_kl"),
        ({"kind": "jsd", "teacher_share": math.nan}, "between 0 and 1"),
        ({"kind": "jsd", "teacher_share": "half"}, "must be a number"),
        ({"teacher_share": 0.2}, "only for kind='jsd'"),
        ({"teacher_weight": torch.zeros(3000, 24)}, "different tokenizers"),
        ({"teacher_weight": torch.zeros(20, 24)}, "different tokenizers"),
        ({"teacher_weight": torch.zeros(50, 16)}, r"teacher_weight must have shape \[V, 24\]"),
        ({"teacher_hidden": torch.zeros(5, 24)}, "one vector for each"),
        ({"teacher_hidden": torch.zeros(4, 24).double()}, "teacher_hidden"),
        ({"teacher_hidden": None}, "teacher_hidden"),
        ({"teacher_bias": torch.zeros(49)}, "teacher_bias"),
        ({"teacher_softcap": 0}, "teacher_softcap"),
        ({"teacher_logit_scale": -1}, "teacher_logit_scale"),
        ({"mask": torch.full((4,), 0.5)}, "mask must be bool"),
        ({"temperature": torch.zeros(4)}, "temperature must be positive"),
        ({"gradient": "fast"}, "gradient must be"),
    ],
)
def test_bad_input_is_named(change, message):
    heads = dict(zip(("hidden", "weight", "teacher_hidden", "teacher_weight"), random_pair((4,), 50), strict=True))
    with pytest.raises((TypeError, ValueError), match=message):
        ll.token_divergence(**heads | change)


@pytest.mark.slow
@pytest.mark.parametrize("method", [{"hold_mib": 0.05}, {"gradient": "sampled", "logits": "screened"}])
def test_one_compiled_graph_serves_every_token_count(method):
    def loss(*heads):
        return ll.token_divergence(*heads, kind="jsd", **method).divergence.sum()

    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, dynamic=True)
    for tokens, stance in ((7, "default"), (90, "fail_on_recompile")):
        hidden, weight, teacher_hidden, teacher_weight = random_pair((tokens,), 300)
        heads, grads = (
            (hidden.requires_grad_(), weight.requires_grad_(), teacher_hidden, teacher_weight[:290].clone()),
            [],
        )
        for function in (loss, compiled):
            torch.manual_seed(1)
            with torch.compiler.set_stance(stance):
                grads.append(torch.autograd.grad(function(*heads), heads[:2]))
        torch.testing.assert_close(*grads, rtol=1e-4, atol=1e-5)
