import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from manual import ROOT
from oracle import check_against_float64, check_frozen, check_screened, differentiate, random_head

import lambertloss as ll
from lambertloss.kernels import native, native_library
from lambertloss.kernels.interface import Head


def check_ragged_shapes():
    torch.manual_seed(0)  # also run outside pytest, whose fixture does the seeding
    for dtype in (torch.float32, torch.bfloat16, torch.float16):
        for tokens, hidden_size, vocab in ((1, 1, 2), (67, 515, 243), (290, 19, 2100), (2070, 5, 50)):
            hidden, weight, targets = random_head((tokens,), hidden_size, vocab, dtype)
            options = {"bias": torch.randn(vocab), "softcap": 9.0, "mask": torch.arange(tokens) != 5}
            check_against_float64(hidden, weight, targets, "native", **options)
            check_against_float64(hidden, weight, targets, "native", hold_mib=1.2, **options)
            check_frozen(hidden, weight, targets, "native", **options)
            check_against_float64(hidden, weight.T.contiguous().T, targets, "native", "sampled")
            check_screened(hidden, weight, targets, "native", "sampled", **options)
    hidden, weight, targets = random_head((545,), 1061, 529, torch.bfloat16)  # several blocks deep, in every product
    check_against_float64(hidden, weight, targets, "native")
    check_against_float64(hidden.T.contiguous().T[:35], weight.T.contiguous().T[:33], targets[:35] % 33, "native")
    check_screened(hidden, weight, targets, "native")
    check_screened(hidden.T.contiguous().T[:35], weight.T.contiguous().T[:33], targets[:35] % 33, "native")
    # Every element at its largest, which would overflow sums that are kept in 16 bits.
    check_screened(hidden[:40].sign(), weight.sign() / 16, targets[:40], "native")
    ids = torch.randint(529, (545, 7)).masked_fill(torch.rand(545, 7) < 0.3, -100)
    ll.selected_logprobs(hidden.requires_grad_(), weight.requires_grad_(), ids, backend="native").sum().backward()


@pytest.mark.parametrize("name", native.INSTRUCTION_SETS)
def test_each_instruction_set_can_be_forced(name, monkeypatch):
    monkeypatch.setenv("LAMBERTLOSS_CPU_ISA", name)
    if name in native.instruction_sets():
        check_ragged_shapes()
    else:
        with pytest.raises(RuntimeError, match=f"{name} cannot run here"):
            ll.token_logprobs(*random_head((2,), 4, 9))


def test_a_set_that_was_not_built_or_not_granted_leaves_the_next_one(monkeypatch):
    head = Head(*[torch.zeros(1, 1, dtype=torch.bfloat16)] * 7)
    monkeypatch.setattr(native_library, "instruction_sets", native.instruction_sets.__wrapped__)
    for granted, unbuilt, chosen in (
        (0b111111, "", "amx"),
        (0b011111, "", "avx512bf16"),
        (0b111111, "amx", "avx512bf16"),
        (0b101111, "amx", "avx512vnni"),
    ):
        library = SimpleNamespace(lambertloss_instruction_sets=lambda bits=granted: bits)
        monkeypatch.setattr(native_library, "library", lambda _, library=library: library)
        monkeypatch.setattr(native_library, "_find", lambda name, unbuilt=unbuilt: None if name == unbuilt else name)
        assert native.instruction_set_for(head) == chosen
        assert native.instruction_set_for(head._replace(weight=head.weight.float())) == "avx512vnni"


@pytest.mark.parametrize("logits", ["exact", "screened"])
def test_results_repeat_bit_for_bit_on_any_number_of_threads(gradient, logits):
    inputs, threads = (*random_head((900,), 70, 5000), torch.randn(2, 900)), torch.get_num_threads()
    results = []
    for count in (1, 2, 5):
        torch.set_num_threads(count)
        torch.manual_seed(1)
        results.append(differentiate(ll.token_logprobs, *inputs, backend="native", gradient=gradient, logits=logits))
    torch.set_num_threads(threads)
    torch.testing.assert_close(results[1:], [results[0]] * 2, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_every_16_bit_value_is_read_and_rounded_as_torch_does(dtype):
    values = torch.arange(-(2**15), 2**15).short().view(dtype)
    values = values[values.isfinite() & ((values.abs() > 1e-30) | (values == 0)) & (values.abs() < 1e30)]
    # Two equal logits: the target's row of dW is hidden * upstream / 2.
    weight = torch.zeros(2, len(values), dtype=dtype, requires_grad=True)
    ll.token_logprobs(values[None], weight, torch.tensor([0]), backend="native").logprobs.backward(torch.tensor([3.0]))
    assert torch.equal(weight.grad[0], (values.float() * 1.5).to(dtype))


@pytest.mark.slow
def test_under_address_sanitizer(tmp_path):
    """The VNNI, BF16 and AMX builds run on any x86 processor, with their special instructions emulated."""
    usable = tuple(dict.fromkeys(native.instruction_sets() + native.INSTRUCTION_SETS[3:]))
    options = ["-DLAMBERTLOSS_SANITIZE=ON", "-DLAMBERTLOSS_EMULATE=ON"]
    subprocess.run(["cmake", "-S", ROOT, "-B", tmp_path, *options], check=True, capture_output=True)
    subprocess.run(["cmake", "--build", tmp_path, "-j2"], check=True, capture_output=True)
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name=lib{name}.so"], text=True).strip()
        for name in ("asan", "stdc++")
    ]
    script = f"""
import os, torch, test_native
from lambertloss.kernels import native, native_library
torch.set_num_threads(2)
native_library.library.cache_clear()
native_library._find = lambda name: f"{tmp_path}/liblambertloss_{{name}}.so"
native_library.instruction_sets = lambda: {usable}
for os.environ["LAMBERTLOSS_CPU_ISA"] in {usable}:
    test_native.check_ragged_shapes()
"""
    environment = os.environ | {"LD_PRELOAD": ":".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    environment["PYTHONPATH"] = str(ROOT / "tests/support")
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parent, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
