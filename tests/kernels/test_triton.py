import json
import os
import subprocess
import sys

import pytest
import torch
from kernel_names import ALL, MATMULS
from manual import ROOT
from oracle import check_against_float64, check_screened, random_head, relative_error, truth
from torch.torch_version import TorchVersion
from torch.utils._python_dispatch import TorchDispatchMode
from waits import counted_waits

import lambertloss as ll
from benchmarks.h100 import on_meta as h100
from lambertloss import kernels
from lambertloss.kernels import choose_backend, gather_ops
from lambertloss.kernels import triton as triton_backend
from lambertloss.kernels.triton import configs, gathers, projection, rough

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
SCATTERED = {"row_picker_kernel", "correction_kernel"}  # a thread reads single 16-bit values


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
def test_named_modes_wait_only_in_the_backward_pass_and_only_once(gradient, logits):
    with torch.device(DEVICE):
        hidden, weight, targets = random_head((2, 70), 16, 100, spread=6)
        targets[:, 5:] = -100  # which spares the interpreter
        inputs = (hidden.requires_grad_(), weight.requires_grad_(), targets, torch.zeros(2, 70), torch.ones(2))
    with counted_waits() as waits:
        loss = ll.fused_regression_loss(*inputs, beta=0.1, gradient=gradient, logits=logits, backend="triton").loss
        assert waits == []
        loss.backward()
    assert len(waits) == 1 and weight.grad.any()


@pytest.mark.parametrize("trains_head", [False, True])
def test_nothing_waits_while_a_cuda_graph_is_recorded(gradient, trains_head, monkeypatch, recwarn):
    monkeypatch.setattr(kernels, "is_capturing", lambda device: True)
    with torch.device(DEVICE):
        hidden, weight, targets = random_head((140,), 16, 70, spread=6)
        targets[5:] = -100
        expected = truth(hidden, weight, targets, (torch.ones(140), torch.zeros(140)))[1][0]
    leaves = hidden.requires_grad_(), weight.requires_grad_(trains_head)
    with counted_waits() as waits:
        ll.token_logprobs(*leaves, targets, gradient=gradient, backend="triton").logprobs.sum().backward()
    assert waits == [] and relative_error(hidden.grad, expected) < 0.01
    assert any("CUDA graph" in str(w.message) for w in recwarn) == (gradient == "sampled" and trains_head)


@pytest.mark.skipif(DEVICE == "cpu", reason="needs a GPU")
def test_the_forward_pass_never_waits(gradient):
    with torch.device(DEVICE):
        hidden, weight, targets = random_head((4, 17_000), 64, 40_000, torch.bfloat16)
        inputs = (hidden.requires_grad_(), weight.requires_grad_(), targets, torch.zeros(4, 17_000), torch.ones(4))
    torch.cuda.set_sync_debug_mode("error")
    try:
        loss = ll.fused_regression_loss(*inputs, beta=1e-6, gradient=gradient).loss
    finally:
        torch.cuda.set_sync_debug_mode("default")
    loss.backward()
    assert weight.grad.isfinite().all() and hidden.grad[-1, -1].ne(0).any()


def on_h100(tokens=16_384, hidden_size=4096, **mode):
    """The launches and BLAS products of a call at Qwen3's vocabulary, as an H100 would get them."""
    return h100.trace(h100.Shape(tokens, hidden_size, 151_936), h100.Mode(**mode), common_rows=2000)


def test_the_exact_modes_launches_and_traffic_are_linear_in_the_tokens():
    usual, tenfold = on_h100(), on_h100(163_840)
    assert len(tenfold.launches) <= 10 * len(usual.launches) <= 2500
    traffic = [sum(launch.bytes for launch in call.launches if launch.flops) for call in (usual, tenfold)]
    assert traffic[1] <= 10.01 * traffic[0] and traffic[0] < 40e9


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_blas_always_sums_into_float32(dtype):
    operator = "aten::addmm_" if dtype == torch.float32 else "aten::addmm.dtype_out"
    assert {launch.name for launch in on_h100(300, dtype=dtype).launches if launch.flops} == {operator}


def test_a_screened_call_makes_few_launches():
    shortcuts = {"gradient": "sampled", "logits": "screened"}
    assert len(on_h100(**shortcuts).launches) <= 300 and len(on_h100(4096, 1024, **shortcuts).launches) <= 200


def test_a_frozen_head_takes_little_more_memory_than_a_trained_one():
    assert on_h100(frozen=True).extra_bytes < on_h100().extra_bytes + (256 << 20)


@pytest.mark.parametrize(("mode", "casts"), [({"gradient": "sampled"}, 1), ({}, 2), ({"frozen": True}, 2)])
def test_a_float32_head_is_not_cast_for_each_chunk(mode, casts):
    plain, wide = (on_h100(weight_dtype=dtype, **mode) for dtype in (torch.bfloat16, torch.float32))
    moved = [sum(launch.bytes for launch in call.launches if "copy" in launch.name) for call in (plain, wide)]
    assert moved[1] - moved[0] < (casts + 0.7) * 151_936 * 4096 * 8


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


@pytest.mark.parametrize("missing", ["C compiler", "Python.h"])
def test_without_what_triton_needs_to_launch_auto_falls_back_and_says_why(missing, monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (9, 0))
    monkeypatch.setattr(kernels, "_launcher_obstacle", kernels._launcher_obstacle.__wrapped__)
    assert choose_backend("auto", "cuda") == "triton"
    if missing == "C compiler":
        monkeypatch.setenv("PATH", str(tmp_path))
        monkeypatch.delenv("CC", raising=False)
    else:
        monkeypatch.setattr(kernels.sysconfig, "get_path", lambda *_: str(tmp_path))
    with pytest.warns(UserWarning, match=f"slower torch back end: Triton needs.*{missing}.*install"):
        assert choose_backend("auto", "cuda") == "torch"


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
        # On a B200, ptxas trades a few words for occupancy in three kernels that are far from the registers' limit.
        traded = 16 * (arch == "sm_100" and report["case"] == "divergences" and report["registers"] <= 128)
        assert report.get("spilled", 0) <= {"sm_80": 8, "sm_90": 24}.get(arch, traded), report
        assert report["narrow_loads"] == 0 or report["kernel"] in SCATTERED, report
        if report["kernel"] in MATMULS:
            assert instruction in report["tensor_cores"], report
            assert not report["branches_with_tiles"], report  # one made the compiler ten times as slow
        if report["kernel"] in MATMULS and arch != "gfx942":  # AMD's loads wait in registers
            assert len(report["buffers"]) >= 2 and min(report["buffers"]) >= 2 and report["copy_bytes"] == [16], report


@pytest.mark.slow
@pytest.mark.parametrize(
    "arch",
    [  # two of them have sm_86's configurations, and "other" has two of those
        pytest.param(arch, marks=pytest.mark.thorough) if arch in ("sm_89", "sm_120", "other") else arch
        for arch in configs.HALF_PRECISION
    ],
)
def test_every_kernel_and_candidate_compiles_at_the_shape_of_qwen3_8b(arch):
    check_compiled(arch, *["--matmuls"] * (arch in ("sm_86", "sm_89", "other")))  # the rest is as on sm_80


@pytest.mark.slow
@pytest.mark.parametrize("version", ["3.4", "3.7"])
@pytest.mark.parametrize("arch", ["sm_90", pytest.param("sm_80", marks=pytest.mark.thorough)])
def test_they_also_compile_with_the_tritons_of_our_oldest_torch_and_of_vllm(version, arch):
    if not (folder := ROOT / f".venv/triton-{version}").exists():
        pytest.skip("`make test-slow` installs that Triton")
    check_compiled(arch, "--defaults", *["--matmuls"] * (arch == "sm_80"), PYTHONPATH=str(folder))
