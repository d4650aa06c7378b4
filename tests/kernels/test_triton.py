import json
import math
import os
import subprocess
import sys

import pytest
import torch
from kernel_names import ALL, MATMULS
from manual import ROOT
from oracle import check_against_float64, check_screened, random_head
from torch.torch_version import TorchVersion
from torch.utils._python_dispatch import TorchDispatchMode
from waits import counted_waits

import lambertloss as ll
from lambertloss.kernels import choose_backend, gather_ops
from lambertloss.kernels import triton as triton_backend
from lambertloss.kernels.forward_pass import Method, blank_samples
from lambertloss.kernels.interface import Head, Needs, blank_stats
from lambertloss.kernels.triton import configs, gathers, projection, rough

# The package has functions of these names.
dense_backward, sparse_backward = (
    sys.modules[f"lambertloss.kernels.triton.{kind}_backward"] for kind in ("dense", "sparse")
)

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
# Shared memory a block in KiB, and the matrix instruction. "other" is compiled for sm_86 and held to the least of all.
DEVICES = {
    "sm_80": (163, "mma.sync"),
    **dict.fromkeys(("sm_86", "sm_89", "sm_120"), (99, "mma.sync")),
    "sm_90": (227, "wgmma.mma_async"),
    "sm_100": (227, "tcgen05.mma"),
    "gfx942": (64, "v_mfma"),
    "other": (64, "mma.sync"),
}
SCATTERED = {"row_sampler_kernel", "correction_kernel", "copy_rows_kernel"}  # a thread reads single 16-bit values


@pytest.mark.parametrize("arch", ["sm_80", "sm_90"] if DEVICE == "cpu" else [None])
def test_several_chunks_slabs_and_masked_blocks(arch, gradient, monkeypatch):
    if arch:
        monkeypatch.setattr(configs, "architecture", lambda device: arch)
    monkeypatch.setattr(projection, "SPAN", 256)
    monkeypatch.setattr(projection, "SLAB", 256)
    monkeypatch.setattr(configs, "CHUNK_BYTES", 1)
    monkeypatch.setattr(configs, "SLAB_BYTES", 1)
    monkeypatch.setattr(configs, "TERM_SLOTS", 70 * 2048)
    monkeypatch.setattr(configs, "TOKEN_BLOCKS_PER_GROUP", 2)
    tokens, share = (400, 0.7) if gradient == "exact" else (260, 0.55)
    with torch.device(DEVICE):
        head = random_head((tokens,), 70, 530, torch.float16, spread=6)
        check_against_float64(*head, "triton", gradient, mask=torch.rand(tokens) < share)


@pytest.mark.parametrize("logits", ["exact", "screened"])
@pytest.mark.parametrize(
    "layout",
    [
        lambda weight: torch.cat([weight.new_zeros(1), weight.flatten()])[1:].view(weight.shape),
        lambda weight: torch.cat([weight, weight[:, :3]], 1)[:, :-3],
        lambda weight: weight.float(),
    ],
    ids=["odd address", "odd stride", "float32"],
)
def test_a_weight_that_is_not_aligned_is_copied_a_part_at_a_time(layout, logits, monkeypatch):
    monkeypatch.setattr(projection, "SLAB", 256)
    monkeypatch.setattr(rough, "SLAB", 256)
    monkeypatch.setattr(configs, "SLAB_BYTES", 1)
    with torch.device(DEVICE):
        hidden, weight, targets = random_head((5,), 144, 530, torch.bfloat16, spread=6)
        check = check_against_float64 if logits == "exact" else check_screened
        check(hidden, layout(weight), targets, "triton", "sampled")


@pytest.mark.parametrize("logits", ["exact", "screened"])
def test_named_modes_read_no_result_on_the_host(gradient, logits):
    with torch.device(DEVICE):
        hidden, weight, targets = random_head((2, 50), 16, 300, spread=6)
        inputs = (hidden.requires_grad_(), weight.requires_grad_(), targets, torch.zeros(2, 50), torch.ones(2))
    with counted_waits() as waits:
        ll.fused_regression_loss(*inputs, beta=0.1, gradient=gradient, logits=logits, backend="triton").loss.backward()
    assert waits == [] and weight.grad.any()


@pytest.mark.skipif(DEVICE == "cpu", reason="needs a GPU")
def test_the_host_never_waits(gradient):
    with torch.device(DEVICE):
        hidden, weight, targets = random_head((4, 17_000), 64, 40_000, torch.bfloat16)
        inputs = (hidden.requires_grad_(), weight.requires_grad_(), targets, torch.zeros(4, 17_000), torch.ones(4))
    torch.cuda.set_sync_debug_mode("error")
    try:
        ll.fused_regression_loss(*inputs, beta=1e-6, gradient=gradient).loss.backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert weight.grad.isfinite().all() and hidden.grad[-1, -1].ne(0).any()


def on_meta(tokens, monkeypatch, capacity=0, dtype=torch.bfloat16, weight_dtype=torch.bfloat16):
    """The launches and BLAS products of a backward pass at Qwen3-8B's shape, as a GPU would get them."""
    launches, products = [], []

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if "addmm" not in operator.name():
                return operator(*args, **kwargs or {})
            products.append((operator, sum(part.nbytes for part in (args[0], *args[:3])), args[0].dtype))
            return args[0]

    kernel = type(dense_backward.logit_gradient_kernel)
    monkeypatch.setattr(
        kernel, "run", lambda self, *_, grid, **__: launches.append((self.fn.__name__, math.prod(grid)))
    )
    monkeypatch.setattr(sparse_backward, "INTERPRETED", False)
    monkeypatch.setattr(gathers, "INTERPRETED", False)
    with torch.device("meta"):
        hidden, weight = torch.empty(tokens, 4096, dtype=dtype), torch.empty(151_936, 4096, dtype=weight_dtype)
        head = Head(hidden, weight, None, torch.empty(tokens, dtype=torch.int64), torch.empty(tokens), 1.0, 0.0)
        stats = blank_stats(hidden)
        samples = blank_samples(hidden, weight, Method("triton", "exact", "sampled", capacity, trains_head=True))
        with Record():
            triton_backend.backward(head, stats, stats, samples if capacity else None, Needs(True, True, False))
    return launches, products


def test_the_exact_backwards_launches_and_traffic_are_linear_in_the_tokens(monkeypatch):
    usual, tenfold = (on_meta(tokens, monkeypatch) for tokens in (16_384, 163_840))
    assert len(tenfold[0]) == 10 * len(usual[0]) <= 400
    traffic = [sum(size for _, size, _ in products) for _, products in (usual, tenfold)]
    assert traffic[1] <= 10.01 * traffic[0] and traffic[0] < 40e9


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_blas_always_sums_into_float32(monkeypatch, dtype):
    operator = torch.ops.aten.addmm_.default if dtype == torch.float32 else torch.ops.aten.addmm.dtype_out
    products = on_meta(300, monkeypatch, dtype=dtype, weight_dtype=dtype)[1]
    assert {(used, sums) for used, _, sums in products} == {(operator, torch.float32)}


def test_the_sampled_backward_makes_few_launches(monkeypatch):
    assert len(on_meta(2048, monkeypatch, capacity=2048)[0]) < 50


def test_a_padded_support_takes_few_torch_calls_and_no_list_is_long(monkeypatch):
    lists, calls = [], []

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            calls.append(operator)
            return operator(*args, **kwargs or {})

    monkeypatch.setattr(type(gathers.sum_rows_kernel), "run", lambda *arguments, **_: None)
    monkeypatch.setattr(triton_backend, "sum_rows", lambda out, source, terms: lists.append(terms.ends - terms.begins))
    with torch.device(DEVICE):
        hidden, weight, _ = random_head((4096,), 64, 8192)
        ids = torch.full((4096, 64), -1)
        ids[:, 0] = torch.arange(4096)
        ids[:, 1] = 5000  # in every support
    with Record():
        products = gather_ops.picked_products._init_fn(hidden, weight, ids, "triton")
        gather_ops._hidden_gradient._init_fn(hidden, weight, ids, products, "triton")
        gather_ops._weight_gradient._init_fn(weight, hidden, ids, products, "triton")
    assert len(calls) < 100 and [lengths.max() for lengths in lists] == [64, 256, 16]


@pytest.mark.parametrize(
    ("capability", "hip", "version", "cause"),
    [((7, 5), None, "2.13.0", "this GPU has 7.5"), ((9, 4), "6.4", "2.9.0+rocm6.4", "upgrade to 2.10")],
)
def test_a_gpu_that_the_kernels_do_not_suit_gets_the_torch_back_end(monkeypatch, capability, hip, version, cause):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability if device.index else (8, 0))
    monkeypatch.setattr(torch.version, "hip", hip)
    monkeypatch.setattr(torch, "__version__", TorchVersion(version))
    with pytest.warns(UserWarning, match=f"slower torch back end.*{cause}"):
        assert choose_backend("auto", "cuda:1") == "torch"
    with pytest.raises(RuntimeError, match=cause):
        choose_backend("triton", "cuda:1")
    monkeypatch.setattr(torch, "__version__", TorchVersion("2.10.0+rocm7.0"))
    assert choose_backend("auto", "cuda:0") == "triton"


def check_compiled(arch, *arguments, **environment):
    command = [sys.executable, ROOT / "tests/support/cross_compile.py", arch, *arguments]
    done = subprocess.run(
        command, env=os.environ | {"TRITON_INTERPRET": "0", **environment}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    reports, (shared_kib, instruction) = list(map(json.loads, done.stdout.splitlines())), DEVICES[arch]
    assert {report["kernel"] for report in reports} == (MATMULS if "--matmuls" in arguments else ALL)
    for report in reports:
        assert report["shared"] <= shared_kib * 1024 and report["states_fusion"], report
        assert report.get("spilled", 0) <= (24 if arch == "sm_90" else 0), report
        assert report["narrow_loads"] == 0 or report["kernel"] in SCATTERED, report
        if report["kernel"] in MATMULS:
            assert instruction in report["tensor_cores"], report
            assert not report["branches_with_tiles"], report  # one made the compiler ten times as slow
        if report["kernel"] in MATMULS and arch != "gfx942":  # AMD's loads wait in registers
            assert len(report["buffers"]) >= 2 and min(report["buffers"]) >= 2 and report["copy_bytes"] == [16], report


@pytest.mark.slow
@pytest.mark.parametrize(
    "arch",
    [  # two of them have sm_86's configurations
        pytest.param(arch, marks=pytest.mark.thorough) if arch in ("sm_89", "sm_120") else arch
        for arch in configs.HALF_PRECISION
    ],
)
def test_every_kernel_and_candidate_compiles_at_the_shape_of_qwen3_8b(arch):
    check_compiled(arch, *["--matmuls"] * (arch in ("sm_86", "sm_89", "other")))  # the rest is as on sm_80


@pytest.mark.slow
@pytest.mark.parametrize("arch", ["sm_80", "sm_90"])
def test_they_also_compile_with_the_triton_of_our_oldest_torch(arch):
    if not (folder := ROOT / ".venv/triton-3.4").exists():
        pytest.skip("`make test-slow` installs that Triton")
    check_compiled(arch, "--defaults", PYTHONPATH=str(folder))
