"""Kernels that are broken on purpose. Each check must fire, and stay quiet once the fault is mended."""

import re

import ptxsim
import pytest
import torch
import triton
import triton.language as tl
from ptxsim.native import Program
from test_results import matmul_kernel


@pytest.fixture
def gpu():
    with ptxsim.device() as device:
        yield device


@triton.jit(do_not_specialize=["source", "target"])
def copy_kernel(x_ptr, y_ptr, source, target):
    at = tl.arange(0, 512)
    tl.store(y_ptr + target + at, tl.load(x_ptr + source + at))


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [(1, 0, r"offset 2048 of x_ptr.*\n  at test_checks.py:23: ld"), (0, -1, r"offset -4 of y_ptr.*\n.*:23: st")],
)
def test_out_of_bounds_by_one_element(gpu, source, target, message):
    x, y = torch.randn(2, 512)
    copy_kernel[(1,)](x.clone(), y.clone(), 0, 0)
    with pytest.raises(ptxsim.Fault, match=f"out of bounds in copy_kernel: 4 bytes at {message}"):
        copy_kernel[(1,)](x.clone(), y.clone(), source, target)


def test_tight_bounds_see_past_a_view(gpu):
    x, y = torch.randn(600)[:512], torch.empty(512)
    copy_kernel[(1,)](x, y, 1, 0)
    gpu.tight = True
    with pytest.raises(ptxsim.Fault, match="out of bounds"):
        copy_kernel[(1,)](x, y, 1, 0)


@triton.jit
def promise_kernel(x_ptr, start_ptr):
    tl.store(x_ptr + tl.multiple_of(tl.load(start_ptr), 4) + tl.arange(0, 512), 1.0)


def test_a_false_promise_of_alignment(gpu):
    promise_kernel[(1,)](torch.empty(600), torch.tensor(4))
    with pytest.raises(ptxsim.Fault, match="misaligned in promise_kernel: 16 bytes"):
        promise_kernel[(1,)](torch.empty(600), torch.tensor(5))


def test_limits_of_the_grid_and_of_shared_memory(gpu):
    x = torch.randn(512, 512).half()
    with pytest.raises(ptxsim.Fault, match="limit in copy_kernel: the grid"):
        copy_kernel[(1, 65_536)](torch.randn(512), torch.empty(512), 0, 0)
    with pytest.raises(triton.OutOfResources, match="shared memory"):
        matmul_kernel[(1,)](x, x.T, x.float(), 128, 64, 512, 512, 1, 1, 512, 64, "ieee", num_stages=9)


@triton.jit
def reverse_kernel(x_ptr, BARRIER: tl.constexpr):
    values = tl.load(x_ptr + 127 - tl.arange(0, 128))
    if BARRIER:
        tl.debug_barrier()
    tl.store(x_ptr + tl.arange(0, 128), values)


@pytest.mark.parametrize("seed", range(3))
def test_a_race_between_warps(gpu, seed):
    x, gpu.seed = torch.arange(128), seed
    reverse_kernel[(1,)](x, True)
    assert x.tolist() == list(range(127, -1, -1))
    with pytest.raises(ptxsim.Fault, match=r"race in reverse_kernel: a .* after a .* by another warp"):
        reverse_kernel[(1,)](x, False)


@triton.jit(do_not_specialize=["source", "target", "step"])
def blocks_kernel(x_ptr, source, target, step):
    block = tl.program_id(0)
    tl.store(x_ptr + target * block + 2, tl.load(x_ptr + source * block) + step * block + 1)


@pytest.mark.parametrize(
    ("seed", "source", "target", "message"),
    [(0, 0, 0, "write after a write"), (0, 2, 1, "read after a write"), (1, 2, 1, "write after a read")],
)
def test_a_race_between_blocks(gpu, seed, source, target, message):
    gpu.seed = seed
    blocks_kernel[(2,)](torch.zeros(4), 0, 0, 0)  # the same value twice
    blocks_kernel[(2,)](torch.zeros(4, dtype=torch.int8), 0, 1, 1)  # neighbouring bytes
    with pytest.raises(ptxsim.Fault, match=f"{message} by another block"):
        blocks_kernel[(2,)](torch.zeros(4), source, target, 1)


@triton.jit
def assembly_kernel(x_ptr, CODE: tl.constexpr):
    at = tl.arange(0, 128)
    tl.store(x_ptr + at, tl.inline_asm_elementwise(CODE, "=r,r", [at], tl.float32, False, 1))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("sad.u32 $0, $1, $1, $1;", "unsupported.*\n.*sad.u32"),
        ("add.sat.s32 $0, $1, $1;", "unsupported.*\n.*add.sat.s32"),
        ("mov.u32 $0, %clock;", "unsupported.*\n.*%clock"),
        ("ld.shared.b32 $0, [$1];", "out of bounds.*shared memory"),
        ("{ .reg .pred p; setp.lt.u32 p, $1, 32; @p bar.sync 0; mov.b32 $0, 0; }", "deadlock.*warp 1 does not come"),
    ],
)
def test_unknown_instructions_and_other_faults(gpu, code, message):
    with pytest.raises(ptxsim.Fault, match=message):
        assembly_kernel[(1,)](torch.zeros(128), code)


def test_registers_start_as_poison(gpu):
    assembly_kernel[(1,)](x := torch.zeros(128), "{ .reg .b32 unset; mov.b32 $0, unset; }")
    assert x.isnan().all()


@pytest.mark.parametrize(
    ("capability", "pattern", "replacement", "symptom"),
    [
        (80, "$^", "", "none"),
        (80, r"bar.sync\s+0;", "", "race"),
        (80, r"cp.async.wait_group\s+\d", "cp.async.wait_group 9", "NaN"),
        (80, r"global_smem;", "global_smem+16;", "out of bounds"),
        (90, "$^", "", "none"),
        (90, r"bar.sync\s+0;", "", "race"),
        (90, r"cp.async.wait_group\s+\d", "cp.async.wait_group 9", "race"),
        (90, r"wgmma.wait_group.sync.aligned 1", "wgmma.wait_group.sync.aligned 3", "race"),
    ],
)
def test_a_matmul_whose_ptx_is_damaged(capability, pattern, replacement, symptom):
    a, b, c = torch.randn(128, 512).bfloat16(), torch.randn(64, 512).bfloat16(), torch.empty(128, 64)
    with ptxsim.device(capability):
        kernel = matmul_kernel[(1,)](a, b, c, 128, 64, 512, 512, 1, 1, 512, 64, "ieee", num_stages=3)
    program = Program(re.sub(pattern, replacement, kernel.asm["ptx"]))
    spans = [("", x.data_ptr(), x.data_ptr() + x.nbytes) for x in (a, b, c)]
    parameters = [*(begin for _, begin, _ in spans), 128, 64, 512, 512, 512, 0, 0]
    findings = program.run((1, 1, 1), 4, kernel.metadata.shared, parameters, spans, seed=0)[1]
    assert (findings[0].kind if findings else "NaN" if c.isnan().any() else "none") == symptom
