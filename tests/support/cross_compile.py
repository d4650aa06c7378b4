"""Compiles, with no device, every launch that the Triton back end makes at Qwen3-8B's shape.

A script, because Triton decides between compiling and interpreting when it is imported. The real host code runs
on meta tensors and its launches are caught, so that what is compiled cannot drift from what is shipped.
"""

import json
import re
import subprocess
import sys
import tempfile
import time

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from lambertloss import kernels
from lambertloss.kernels import triton as backend
from lambertloss.kernels.backward_pass import BackwardPass
from lambertloss.kernels.divergence import backward_pass as divergence_backward
from lambertloss.kernels.divergence import forward_pass as divergence_forward
from lambertloss.kernels.divergence.interface import KINDS, Formula, Pair
from lambertloss.kernels.forward_pass import ForwardPass, Method, blank_samples
from lambertloss.kernels.interface import Head, Needs, Terms
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.regression import regression

TOKENS, HIDDEN, VOCAB = 1024, 4096, 151_936
MODES = [("exact", "exact", 0), ("exact", "exact", 1 << 40), ("exact", "sampled", 0), ("screened", "sampled", 0)]
CASES = {
    "bfloat16": {},
    "bias and softcap": {"options": True},
    "float32 weight": {"weight_dtype": torch.float32},
    "transposed weight": {"layout": lambda weight: weight.T.contiguous().T},
    "odd address": {"layout": lambda weight: weight.new_empty(weight.numel() + 1)[1:].view(weight.shape)},
    "odd stride": {"layout": lambda weight: weight.new_empty(VOCAB, HIDDEN + 3)[:, :HIDDEN]},
    "float32": {"dtype": torch.float32, "weight_dtype": torch.float32},
}
ODD_WIDTHS = {"LoRA of rank 8": {"hidden_size": HIDDEN + 8}, "odd width": {"hidden_size": HIDDEN - 3}}


def launch_everything(
    dtype=torch.bfloat16, weight_dtype=torch.bfloat16, options=False, layout=torch.clone, hidden_size=HIDDEN
):
    with torch.device("meta"):
        hidden = torch.empty(TOKENS, hidden_size, dtype=dtype)
        weight = layout(torch.empty(VOCAB, hidden_size, dtype=weight_dtype))
        ids, floats = torch.empty(TOKENS, dtype=torch.int64), torch.empty(TOKENS)
        head = Head(hidden, weight, torch.empty(VOCAB) if options else None, ids, floats, 0.5, 30.0 if options else 0.0)
        picks = torch.empty(TOKENS, 65, dtype=torch.int32)
        products = backend.dot_rows(hidden, weight, picks)
        backend.sum_rows(hidden, weight, Terms(picks.flatten(), products.flatten(), ids, ids))
        for logits, gradient, hold_bytes in MODES:
            method = Method("triton", logits, gradient, capacity=2048, trains_head=True, hold_bytes=hold_bytes)
            forward = ForwardPass(head, method, blank_samples(hidden, weight, method), seed=0, floor=None)
            stats = forward.run()
            if logits == "exact":
                BackwardPass(head, "triton", stats, stats, Needs(True, True, options)).run(forward.kept)
        regression(floats, floats, ids.bool(), ids[:5], floats[:4], 0.1)


def launch_divergences():
    """Each kind once, since they share all but a few lines."""
    with torch.device("meta"):
        ids, floats = torch.empty(TOKENS, dtype=torch.int64), torch.empty(TOKENS)
        hidden, weight = (torch.empty(rows, HIDDEN, dtype=torch.bfloat16) for rows in (TOKENS, VOCAB))
        for kind, (logits, gradient, _), softcap in zip(KINDS, MODES[1:], (0.0, 30.0, 0.0), strict=True):
            head = Head(hidden, weight, None, ids, floats, 0.5, softcap)
            pair = Pair(head, head, Formula(kind, 0.5))
            method = Method("triton", logits, gradient, capacity=2048, trains_head=True, hold_bytes=0)
            kept = divergence_forward.blank_kept(pair, method)
            results, outcome = divergence_forward.ForwardPass(pair, method, kept, seed=0).run()
            divergence_backward.BackwardPass(pair, "triton", kept, outcome, results).run(
                Needs(True, True, False), VOCAB
            )


def describe(kernel, target):
    assembly = kernel.asm["ptx" if target.backend == "cuda" else "amdgcn"]
    report = {"kernel": kernel.name, "shared": kernel.metadata.shared}
    report["tensor_cores"] = sorted(set(re.findall(r"tcgen05\.mma|wgmma\.mma_async|mma\.sync|v_mfma", assembly)))
    rings = r"ttg\.local_alloc\s*: \(\) -> !ttg\.memdesc<(\d+)x\d+x\d+x(?:bf16|f32|i8)"
    report["buffers"] = [int(count) for count in re.findall(rings, kernel.asm["ttgir"])]
    report["narrow_loads"] = len(re.findall(r"ld\.global[.\w:]*(?<!v\d)\.[bu]16|_load_(?:ushort|short_d16)", assembly))
    report["branches_with_tiles"] = len(re.findall(r"scf\.if [^\n]*-> \([^\n]*tensor<\d+x\d+x", kernel.asm["ttir"]))
    report["copy_bytes"] = sorted({int(size, 0) for size in re.findall(r"cp\.async\.c[ag][^;]*\], (\w+)", assembly)})
    if target.backend == "cuda":
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(kernel.asm["cubin"])
            file.flush()
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        sizes = {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
        report |= {"registers": sizes["REG"], "spilled": sizes["STACK"] + sizes["LOCAL"]}
    return report


def source_and_options(function, compiler, keywords, bound, specialization, options):
    if hasattr(function, "_pack_args"):
        options, *source = function._pack_args(compiler, keywords, bound, specialization, options)
        return ASTSource(function, *source), options
    kinds, values = zip(*specialization, strict=True)  # Triton 3.4 does this inside `run`
    constants = {(n,): value for n, value in enumerate(bound.values()) if kinds[n] == "constexpr"}
    hints = {(n,): compiler.parse_attr(value) for n, value in enumerate(values) if isinstance(value, str)}
    return ASTSource(function, dict(zip(bound, kinds, strict=True)), constants, hints), compiler.parse_options(keywords)


def main(arch, tuning):
    number = 86 if arch == "other" else arch.removeprefix("sm_")
    target, seen = GPUTarget("hip", arch, 64) if arch.startswith("gfx") else GPUTarget("cuda", int(number), 32), set()
    compiler = make_backend(target)

    def compile_instead(function, *arguments, grid, warmup, **keywords):
        bind = create_function_from_signature(function.signature, function.params, compiler)
        bound, specialization, options = bind(*arguments, **keywords)
        if "--matmuls" in sys.argv and "PRECISION" not in keywords:
            return
        if (key := (function.__name__, str(specialization), str(options))) in seen:
            return
        seen.add(key)
        source, options = source_and_options(function, compiler, keywords, bound, specialization, options)
        start = time.perf_counter()
        kernel = triton.compile(source, target=target, options=options.__dict__)
        seconds = round(time.perf_counter() - start, 1)  # of use with an empty TRITON_CACHE_DIR
        report = {"case": case, "seconds": seconds, "states_fusion": "enable_fp_fusion" in keywords}
        print(json.dumps(report | describe(kernel, target)), flush=True)

    JITFunction.run = compile_instead
    kernels.is_asynchronous = lambda device: True
    kernels.read = lambda *numbers: [256] * len(numbers)  # common rows, or masked tokens
    configs.architecture, configs.tuned = lambda device: arch, lambda device: chosen
    torch.version.hip, chosen = "6" if target.backend == "hip" else None, {}
    cases = CASES | (ODD_WIDTHS if arch in ("sm_80", "sm_90") else {})
    for case in cases:
        launch_everything(**cases[case])
    case = "divergences"
    launch_divergences()
    candidates = configs.candidates(torch.device("meta"))
    for rank in range(1, max(map(len, candidates.values())) * tuning):
        case, chosen = f"candidate {rank}", {name: some[rank] for name, some in candidates.items() if rank < len(some)}
        launch_everything()


if __name__ == "__main__":
    main(sys.argv[1], tuning="--defaults" not in sys.argv)
