"""Time, memory and error of the head beside its peers. Each runs in a process of its own, in turns."""

import argparse
import importlib.metadata
import json
import math
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import psutil
import torch

from benchmarks import report, training_step
from benchmarks.contenders import MEMORY_SAVING, OURS, PEERS
from benchmarks.inputs import DEVICE, Case, float64_truth, make_inputs
from benchmarks.measure import bare_matmul
from lambertloss.kernels import native
from lambertloss.tools.device_check.check import device_name

SHAPES = ((2048, 1024), (1024, 4096))  # tokens, and the hidden sizes of Qwen3-0.6B and Qwen3-8B
EVERYONE = (*OURS, *PEERS)
SWEEP_SHAPES = [(tokens, size) for size in (1024, 4096)[: 1 + (DEVICE == "cuda")] for tokens in (512, 4096, 16_384)]
PEAKED = [Case("peaked", "peaked", *shape) for shape in SHAPES]
REAL = [Case("real", "SmolLM2", 2048, 576, vocab=49_152), Case("real", "GPT-2", 2048, 768, vocab=50_257)]
HELD_BACK = ("both-auto", "auto", "exact", "torch.compile")
SUITES: dict[str, tuple[list[Case], tuple[str, ...]]] = {
    "peaked": (PEAKED, ("torch.mm", *EVERYONE)),
    "flat": ([Case("flat", "flat", *shape) for shape in SHAPES], EVERYONE),
    "real": (REAL, EVERYONE),
    "frozen": ([case._replace(suite="frozen") for case in PEAKED], HELD_BACK),
    "float32": ([Case("float32", "peaked", *SHAPES[0], "float32")], EVERYONE),  # everyone at one dtype
    "avx2": ([case._replace(suite="avx2") for case in PEAKED + REAL], HELD_BACK),
    "avx512": ([case._replace(suite="avx512") for case in PEAKED + REAL], HELD_BACK),
    "sweep": ([Case("sweep", "peaked", *shape) for shape in SWEEP_SHAPES], EVERYONE),
    "tenfold": ([Case("tenfold", "peaked", tokens, 1024) for tokens in (2048, 20_480)], OURS),
    "step": ([], ()),
}
CLOSE = 1.25  # a peer that takes more than this times the fastest of its kind has had its last turn
CAP_NAMES = ("LAMBERTLOSS_CPU_ISA", "ATEN_CPU_CAPABILITY", "ONEDNN_MAX_CPU_ISA", "MKL_ENABLE_INSTRUCTIONS")
CAPS = {"avx2": ("avx2", "avx2", "AVX2", "AVX2"), "avx512": ("avx512", "avx512", "AVX512_CORE", "AVX512")}


def machine() -> dict[str, Any]:
    installed = {package.name.replace("_", "-"): package.version for package in importlib.metadata.distributions()}
    packages = ("lambertloss", "torch", "triton", "liger-kernel", "trl", "cut-cross-entropy", "verl")
    return {
        "device": device_name(torch.device(DEVICE)),
        "threads": torch.get_num_threads(),
        "instruction_sets": native.instruction_sets(),
        "versions": {name: installed[name] for name in packages if name in installed},
    }


def processor_kind() -> str:
    """Names the result file: times compare only within one kind of processor."""
    if DEVICE == "cuda":
        return re.sub(r"\W+", "-", torch.cuda.get_device_name())
    info = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"(vendor_id|cpu family|model)\s*: (\w+)", info.read_text())) if info.exists() else {}
    return "-".join([*(fields.values() or [platform.machine()]), *native.instruction_sets()[-1:]]).removeprefix(
        "Genuine"
    )


def float32_is_faster() -> bool:
    """Where bfloat16 is emulated, a peer's best setting is to cast its inputs up."""
    hidden, weight = torch.randn(1024, 1024, device=DEVICE), torch.randn(4096, 1024, device=DEVICE)
    return bare_matmul(hidden, weight) < bare_matmul(hidden.bfloat16(), weight.bfloat16())


def run_alone(case: Case, name: str, upcast: bool, file: Path, limit: float) -> dict[str, Any]:
    # Running out of memory on a CPU would take other processes down too.
    logits = case.tokens * case.vocab * 4 * {"eager": 3, "torch.compile": 2}.get(name, 0)
    if DEVICE == "cpu" and logits > 0.8 * psutil.virtual_memory().available:
        return {"failed": f"its logits need about {logits / 2**30:.0f} GiB"}
    command = [sys.executable, "-m", "benchmarks.measure", name, str(file), *["--upcast"] * upcast]
    command += ["--frozen"] if case.suite == "frozen" else []
    environment = os.environ | dict(zip(CAP_NAMES, CAPS.get(case.suite, ()), strict=False))
    environment["TORCHINDUCTOR_CACHE_DIR"] = str(file.parent)  # a graph cached for other instructions would crash
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, env=environment, check=False)
    except subprocess.TimeoutExpired:
        return {"failed": f"over the time limit of {limit:.0f} s"}
    if done.returncode:
        return {"failed": (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1][:200]}
    return json.loads(done.stdout.splitlines()[-1])


def still_close(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Who gets another turn: those on which a ratio may rest."""
    timed = [(row, report.best_run(row).get("seconds", math.inf)) for row in rows]

    def fastest_like(name: str) -> float:
        kind = next((names for names in (MEMORY_SAVING, PEERS) if name in names), (name,))
        return min(seconds for row, seconds in timed if row["name"] in kind)

    return [
        row for row, seconds in timed if "seconds" in row["runs"][-1] and seconds <= CLOSE * fastest_like(row["name"])
    ]


def run_case(case: Case, names: list[str], prefer_float32: bool, options: argparse.Namespace) -> list[dict[str, Any]]:
    upcast = (prefer_float32 or case.suite in CAPS) and case.dtype == "bfloat16"
    entries = [(name, upcast and name not in OURS) for name in names]
    if upcast and case.suite in ("peaked", "real"):  # the unit of cost and the yardstick of error, as they come
        entries += [(name, False) for name in names if name in ("torch.mm", "eager")]
    rows = [{**case._asdict(), "name": name, "upcast": cast, "runs": []} for name, cast in entries]
    with tempfile.TemporaryDirectory() as folder:
        inputs, file = make_inputs(case), Path(folder, "inputs.pt")
        torch.save(
            (inputs, float64_truth(*inputs) if case.suite in ("peaked", "flat", "real", "frozen", *CAPS) else None),
            file,
        )
        del inputs
        for turn in range(options.rounds):
            for row in still_close(rows) if turn else rows:
                row["runs"].append(run_alone(case, row["name"], row["upcast"], file, options.time_limit))
                print(*case, row["name"], row["upcast"], row["runs"][-1], file=sys.stderr, flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--suites", nargs="*", choices=SUITES, default=list(SUITES), help="none: only redraw")
    parser.add_argument("--only", nargs="+", choices=("torch.mm", *EVERYONE), help="a subset of the contenders")
    parser.add_argument("--rounds", type=int, default=2, help="turns for ours and the closest peers; the best counts")
    parser.add_argument("--time-limit", type=float, default=600, help="seconds for each turn")
    parser.add_argument("--output-dir", type=Path, default=Path("build/bench"))
    options = parser.parse_args()

    options.output_dir.mkdir(parents=True, exist_ok=True)
    file = options.output_dir / f"{processor_kind()}.json"
    results: dict[str, Any] = json.loads(file.read_text()) if file.exists() else {"format": 1, "suites": {}}
    for suite in options.suites:
        if suite in CAPS and (DEVICE != "cpu" or suite not in native.instruction_sets()):
            print(f"{suite}: left out, as it needs a run on a CPU that has those instructions", file=sys.stderr)
            continue
        cases, names = SUITES[suite]
        chosen, prefer_float32 = [name for name in names if name in (options.only or names)], float32_is_faster()
        rows = [row for case in cases for row in run_case(case, chosen, prefer_float32, options)]
        if suite == "step":
            rows = training_step.measure(options.rounds)
        results["suites"][suite] = {"machine": machine(), "rows": rows}
        file.write_text(json.dumps(results, indent=1) + "\n")
    print(report.tables(results))
    report.plot(results, file.with_suffix(".png"))


if __name__ == "__main__":
    main()
