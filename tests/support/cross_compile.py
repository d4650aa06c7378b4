"""Compiles, with no device, every launch that the Triton back end makes at Qwen3-8B's shape.

A script, because Triton decides between compiling and interpreting when it is imported. The real host code runs
on meta tensors and its launches are caught, so that what is compiled cannot drift from what is shipped.
"""

import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from lambertloss.kernels import triton as backend
from lambertloss.kernels.interface import Head, Needs, blank_outputs
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.regression import regression

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_100": GPUTarget("cuda", 100, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
    "other": GPUTarget("cuda", 89, 32),
}
TOKENS, HIDDEN, VOCAB = 16_384, 4096, 151_936


def launch_everything(dtype, weight_dtype, options):
    with torch.device("meta"):
        hidden, weight = torch.empty(TOKENS, HIDDEN, dtype=dtype), torch.empty(VOCAB, HIDDEN, dtype=weight_dtype)
        ids, floats = torch.empty(TOKENS, dtype=torch.int64), torch.empty(TOKENS)
        head = Head(hidden, weight, torch.empty(VOCAB) if options else None, ids, floats, 0.5, 30.0 if options else 0.0)
        for capacity in (0, 1024):
            stats, sample = blank_outputs(hidden, capacity)
            backend.forward(head, stats, sample, ids[:1])
            backend.backward(head, stats, stats, sample, Needs(True, True, options))
        regression(floats, floats, ids.bool(), ids[:5], floats[:4], 0.1)


def describe(kernel, target):
    assembly = kernel.asm["ptx" if target.backend == "cuda" else "amdgcn"]
    report = {"kernel": kernel.name, "shared": kernel.metadata.shared}
    report["tensor_cores"] = sorted(set(re.findall(r"tcgen05\.mma|wgmma\.mma_async|mma\.sync|v_mfma", assembly)))
    report["pipelined"] = "cp.async" in assembly
    if target.backend == "cuda":
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(kernel.asm["cubin"])
            file.flush()
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        sizes = {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
        report |= {"registers": sizes["REG"], "spilled": sizes["STACK"] + sizes["LOCAL"]}
    return report


def main(arch):
    target, seen = TARGETS[arch], set()
    compiler = make_backend(target)

    def compile_instead(function, *arguments, grid, warmup, **keywords):
        bind = create_function_from_signature(function.signature, function.params, compiler)
        bound, specialization, options = bind(*arguments, **keywords)
        if (key := (function.__name__, str(specialization), str(options))) in seen:
            return
        seen.add(key)
        options, *source = function._pack_args(compiler, keywords, bound, specialization, options)
        kernel = triton.compile(ASTSource(function, *source), target=target, options=options.__dict__)
        print(json.dumps({"case": case, **describe(kernel, target)}), flush=True)

    JITFunction.run = compile_instead
    configs.architecture = lambda device: arch
    torch.version.hip = "6" if target.backend == "hip" else None
    cases = {
        "bfloat16": (torch.bfloat16, torch.bfloat16, False),
        "bias and softcap": (torch.bfloat16, torch.bfloat16, True),
        "float32 weight": (torch.bfloat16, torch.float32, False),
        "float32": (torch.float32, torch.float32, False),
    }
    for case in cases:
        launch_everything(*cases[case])


if __name__ == "__main__":
    main(sys.argv[1])
