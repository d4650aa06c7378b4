"""Small kernels whose results are known."""

import pytest
import torch
import triton
import triton.language as tl
from triton.language.extra import libdevice


@triton.jit
def add_kernel(x_ptr, y_ptr, out_ptr, n, BLOCK: tl.constexpr):
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    tl.store(out_ptr + at, tl.load(x_ptr + at, mask=at < n) + tl.load(y_ptr + at, mask=at < n), mask=at < n)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.int8])
def test_vector_add_and_its_sectors(gpu, dtype):
    x, y, out = (torch.randn(3, 3008) * 20).to(dtype)
    add_kernel[(3,)](x, y, out, 3008, 1024)
    assert torch.equal(out, x + y)
    counters = gpu.launches[-1].counters
    assert (counters.sectors_read, counters.sectors_written) == (x.nbytes // 16, x.nbytes // 32)


@triton.jit
def row_kernel(x_ptr, softmax_ptr, cumsum_ptr, sorted_ptr, argmax_ptr, n, BLOCK: tl.constexpr):
    at, inside = tl.program_id(0) * n + tl.arange(0, BLOCK), tl.arange(0, BLOCK) < n
    x = tl.load(x_ptr + at, mask=inside, other=float("-inf"))
    masses = tl.exp(x - tl.max(x, 0))
    tl.store(softmax_ptr + at, masses / tl.sum(masses, 0), mask=inside)
    tl.store(cumsum_ptr + at, tl.cumsum((x * 2.0**40).to(tl.int64), 0), mask=inside)
    tl.store(sorted_ptr + at, tl.sort(x, descending=True), mask=inside)
    tl.store(argmax_ptr + tl.program_id(0), tl.argmax(x, 0))


@pytest.mark.parametrize("warps", [1, 8])
def test_softmax_cumsum_sort_and_argmax(gpu, warps):
    x, softmax, ordered = torch.randn(3, 5, 411)
    cumsum, argmax = torch.empty(5, 411, dtype=torch.int64), torch.empty(5, dtype=torch.int64)
    row_kernel[(5,)](x, softmax, cumsum, ordered, argmax, 411, 512, num_warps=warps)
    torch.testing.assert_close(softmax, x.softmax(1), rtol=2e-6, atol=0)
    assert torch.equal(cumsum, (x * 2.0**40).long().cumsum(1)) and torch.equal(argmax, x.argmax(1))
    assert torch.equal(ordered, x.sort(descending=True).values)


@triton.jit
def matmul_kernel(a_ptr, b_ptr, c_ptr, M, N, K, am, ak, bk, bn, DEPTH: tl.constexpr, PRECISION: tl.constexpr):
    rows, cols = tl.program_id(0) * 128 + tl.arange(0, 128)[:, None], tl.program_id(1) * 64 + tl.arange(0, 64)[None, :]
    sums = tl.zeros((128, 64), c_ptr.dtype.element_ty)
    for start in range(0, K, DEPTH):
        ks = start + tl.arange(0, DEPTH)
        a = tl.load(a_ptr + rows * am + ks[None, :] * ak, mask=(rows < M) & (ks[None, :] < K), other=0)
        b = tl.load(b_ptr + ks[:, None] * bk + cols * bn, mask=(cols < N) & (ks[:, None] < K), other=0)
        sums = tl.dot(a, b, sums, input_precision=PRECISION, out_dtype=sums.dtype)
    tl.store(c_ptr + rows * N + cols, sums, mask=(rows < M) & (cols < N))


@pytest.mark.parametrize(
    ("dtype", "depth", "precision", "by_column", "tolerance"),
    [
        (torch.bfloat16, 64, "ieee", "b", 1e-6),  # the depth picks the swizzle, and the strides the transposition
        (torch.bfloat16, 32, "ieee", "a", 1e-6),
        (torch.float16, 16, "ieee", "", 1e-6),
        (torch.float32, 32, "tf32", "b", 1e-3),
        (torch.float32, 32, "tf32x3", "b", 2e-6),
        (torch.int8, 64, "ieee", "b", 0),
    ],
)
def test_a_masked_and_pipelined_matmul(gpu, dtype, depth, precision, by_column, tolerance):
    a, b = ((torch.randn(shape) * 30).to(dtype) for shape in ((144, 272), (272, 80)))
    a, b = (x.T.contiguous().T if name in by_column else x for name, x in (("a", a), ("b", b)))
    c = torch.empty(144, 80, dtype=torch.int32 if dtype == torch.int8 else torch.float32)
    kernel = matmul_kernel[(2, 2)](a, b, c, 144, 80, 272, *a.stride(), *b.stride(), depth, precision, num_stages=3)
    expected = a.double() @ b.double()
    assert tolerance / 20 <= (c - expected).norm() / expected.norm() <= tolerance
    assert "cp.async" in kernel.asm["ptx"] and ("wgmma" in kernel.asm["ptx"]) == (gpu.capability == 90)
    passes = 3 if precision == "tf32x3" else 1
    assert gpu.launches[-1].counters.tensor_flops == passes * 2 * 256 * 128 * triton.cdiv(272, depth) * depth


@triton.jit
def atomics_kernel(x_ptr, bins_ptr, floats_ptr, tickets_ptr):
    x = tl.load(x_ptr + tl.program_id(0) * 256 + tl.arange(0, 256))
    tl.atomic_add(bins_ptr + x.to(tl.int32) % 7, 1)
    tl.atomic_add(floats_ptr, tl.sum(x, 0))
    tl.atomic_max(floats_ptr + 1, tl.max(x, 0))
    tl.store(tickets_ptr + 1 + tl.atomic_add(tickets_ptr, 1), tl.program_id(0))


def test_atomics_and_the_order_of_blocks(gpu):
    orders = []
    for gpu.seed in range(3):
        x, bins, floats, tickets = torch.rand(2048) * 99, torch.zeros(7).int(), torch.zeros(2), torch.zeros(9).int()
        atomics_kernel[(8,)](x, bins, floats, tickets)
        assert torch.equal(bins.long(), (x.long() % 7).bincount())
        torch.testing.assert_close(floats, torch.stack([x.sum(), x.max()]))
        orders.append(tickets[1:].tolist())
    assert orders[0] == orders[1][::-1] == sorted(orders[2]) != orders[2]


@triton.jit
def apply_kernel(x_ptr, out_ptr, FUNCTION: tl.constexpr):
    at = tl.program_id(0) * 256 + tl.arange(0, 256)
    tl.store(out_ptr + at, FUNCTION(tl.load(x_ptr + at)))


@triton.jit
def same(x):
    return x


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_conversions_round_ties_subnormals_and_specials_as_torch_does(gpu, dtype):
    x = (torch.arange(2**20)[:, None] * 4096 + torch.tensor([0, 1])).int().view(torch.float32).flatten()
    out, back = torch.empty_like(x, dtype=dtype), torch.empty_like(x)
    apply_kernel[(len(x) // 256,)](x, out, same)
    apply_kernel[(len(x) // 256,)](out, back, same)
    torch.testing.assert_close((out, back), (x.to(dtype), x.to(dtype).float()), rtol=0, atol=0, equal_nan=True)


@triton.jit
def library_functions(x):
    return libdevice.erf(x) + libdevice.log1p(x * x) + libdevice.tanh(x) + libdevice.exp(x) + libdevice.asinh(x)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-6), (torch.float64, 1e-14)])
def test_nvidias_math_library_with_its_divergent_branches_and_directed_rounding(gpu, dtype, tolerance):
    x, out = torch.randn(2, 4096, dtype=dtype) * 3
    apply_kernel[(16,)](x, out, library_functions)
    x = x.double()
    expected = x.erf() + (x * x).log1p() + x.tanh() + x.exp() + x.asinh()
    torch.testing.assert_close(out.double(), expected, rtol=tolerance, atol=tolerance)


@triton.jit
def uneven_kernel(lengths_ptr, out_ptr):
    total = 0.0
    for _ in range(tl.load(lengths_ptr + tl.program_id(0))):
        total = total * 0.5 + 1
    tl.store(out_ptr + tl.program_id(0), total)


def test_the_longest_program_is_that_of_the_longest_loop(gpu):
    for lengths in ([3, 400, 7], [400, 400, 400], [400, 4000, 0]):
        uneven_kernel[(3,)](torch.tensor(lengths).int(), torch.empty(3), num_warps=2)
    one_long, all_long, longer = gpu.launches
    assert one_long.longest == all_long.longest and all_long.counters.instructions == 3 * all_long.longest.block
    assert all_long.longest.block == 2 * all_long.longest.warp and 9 < longer.longest.warp / one_long.longest.warp < 10
