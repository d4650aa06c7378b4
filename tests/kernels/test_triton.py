import json
import os
import subprocess
import sys

import pytest
import torch
from manual import ROOT
from oracle import check_against_float64, random_head

from lambertloss.kernels.triton import configs, projection, tiles

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
# Shared memory a block in KiB, and the matrix instruction. "other" is compiled for sm_89 and held to the least of all.
DEVICES = {
    "sm_80": (163, "mma.sync"),
    "sm_90": (227, "wgmma.mma_async"),
    "sm_100": (227, "tcgen05.mma"),
    "gfx942": (64, "v_mfma"),
    "other": (64, "mma.sync"),
}
MATMULS = {"projection_kernel", "logit_gradient_kernel"}


@pytest.mark.parametrize("arch", ["sm_80", "sm_90"] if DEVICE == "cpu" else [None])
def test_several_chunks_slabs_and_masked_blocks(arch, gradient, monkeypatch):
    if arch:
        monkeypatch.setattr(configs, "architecture", lambda device: arch)
    monkeypatch.setattr(projection, "CHUNK", 128)
    monkeypatch.setattr(projection, "SPAN", 256)
    monkeypatch.setattr(projection, "SLAB", 256)
    monkeypatch.setattr(configs, "SLAB_BYTES", 1)
    monkeypatch.setattr(configs, "SORTED_ENTRIES", 20 * 2049)
    monkeypatch.setattr(tiles, "GROUP", type(tiles.GROUP)(2))
    tokens, share = (400, 0.7) if gradient == "exact" else (30, 0.3)
    with torch.device(DEVICE):
        head = random_head((tokens,), 70, 530, torch.float16)
        check_against_float64(*head, "triton", gradient, mask=torch.rand(tokens) < share)


@pytest.mark.skipif(DEVICE == "cpu", reason="needs a GPU")
def test_the_host_never_waits(gradient):
    import lambertloss as ll

    with torch.device(DEVICE):
        hidden, weight, targets = random_head((4, 17_000), 64, 40_000, torch.bfloat16)
        inputs = (hidden.requires_grad_(), weight.requires_grad_(), targets, torch.zeros(4, 17_000), torch.ones(4))
    torch.cuda.set_sync_debug_mode("error")
    try:
        ll.fused_regression_loss(*inputs, beta=1e-6, gradient=gradient).loss.backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert weight.grad.isfinite().all() and hidden.grad[-1, -1].ne(0).any()


@pytest.mark.slow
@pytest.mark.parametrize("arch", configs.HALF_PRECISION)
def test_every_kernel_compiles_at_the_shape_of_qwen3_8b(arch):
    script, environment = ROOT / "tests/support/cross_compile.py", os.environ | {"TRITON_INTERPRET": "0"}
    done = subprocess.run([sys.executable, script, arch], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    reports, (shared_kib, instruction) = list(map(json.loads, done.stdout.splitlines())), DEVICES[arch]
    others = {"sampler_kernel", "entries_kernel", "sum_rows_kernel", "regression_kernel"}
    assert {report["kernel"] for report in reports} == MATMULS | others
    for report in reports:
        assert report["shared"] <= shared_kib * 1024, report
        assert report.get("spilled", 0) == 0, report
        assert report["kernel"] not in MATMULS or instruction in report["tensor_cores"], report
