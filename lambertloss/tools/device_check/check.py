"""`lambertloss check`: whether the kernels are right, and fast, on the device at hand. It needs only torch."""

import importlib.metadata
import itertools
import json
import logging
import math
import platform
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from lambertloss.errors import UserError
from lambertloss.kernels import choose_backend
from lambertloss.kernels.traits import TRAITS
from lambertloss.tools.device_check import comparisons, timing

log = logging.getLogger(__name__)
REPORT_FORMAT = 1


def version_of(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    return (re.findall(r"model name\s*: (.*)", info.read_text() if info.exists() else "") or [platform.machine()])[0]


def _set_up(device: torch.device) -> dict[str, str]:
    facts = {"device": device_name(device), "threads": str(torch.get_num_threads())}
    if device.type == "cuda":
        facts["capability"] = "{}.{}".format(*torch.cuda.get_device_capability(device))
        facts["ROCm" if torch.version.hip else "CUDA"] = str(torch.version.hip or torch.version.cuda)
    facts |= {"system": platform.platform(), "Python": platform.python_version()}
    return facts | {name: version_of(name) for name in ("lambertloss", "torch", "triton")}


def _table(*rows: Any) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])) + "\n"


def _mode_name(gradient: str, logits: str) -> str:
    return gradient if gradient == logits else f"{gradient}, {logits} logits"


def _comparison_table(results: list[comparisons.Comparison]) -> str:
    modes = [_mode_name(*mode) for mode in comparisons.MODES]
    rows: dict[tuple[str, str], dict[str, str]] = {}
    failures = ""
    for result in results:
        mode = _mode_name(result.gradient, result.logits)
        row = rows.setdefault((result.backend, result.dtype), dict.fromkeys(modes, ""))
        row[mode] = f"{result.value_error:.0e}, {result.gradient_error:.0e}"
        if result.failure:
            row[mode] += " FAILED"
            failures += f"- {result.backend}, {result.dtype}, {mode}: {result.failure}\n"
    return (
        _table(("back end", "dtype", *modes), *((*key, *row.values()) for key, row in rows.items())) + "\n" + failures
    )


def _modes_of(label: str) -> list[tuple[str, str]]:
    return [mode for mode in comparisons.MODES if mode[1] != "screened" or TRAITS[label.split()[0]].screens]


def _compare_small_cases(
    labels: list[str], dtypes: list[torch.dtype], device: torch.device
) -> list[comparisons.Comparison]:
    results = []
    groups = list(itertools.product(labels, dtypes))
    for number, (label, dtype) in enumerate(groups, 1):
        for gradient, logits in _modes_of(label):
            if label == "triton":
                log.info("%d of %d: compiling triton, %s, %s", number, len(groups), dtype, _mode_name(gradient, logits))
            elif gradient == "exact":
                log.info("%d of %d: comparing %s, %s", number, len(groups), label, dtype)
            results.append(comparisons.compare(label, dtype, gradient, device, logits))
    return results


def _compare_divergences(labels: list[str], device: torch.device) -> list[comparisons.Comparison]:
    results = []
    for label in labels:
        log.info("comparing the divergence on %s", label)
        for gradient, logits in _modes_of(label):
            results.append(comparisons.compare_divergence(label, gradient, device, logits))
    return results


def _as_json(results: list[comparisons.Comparison]) -> list[dict[str, Any]]:
    return [{key: None if value == math.inf else value for key, value in r._asdict().items()} for r in results]


def _timing_table(shape: dict[str, Any], measured: dict[str, timing.Measured | str]) -> str:
    rows = (
        (name, own, "") if isinstance(own, str) else (name, f"{1000 * own.seconds:,.1f}", f"{own.extra_mib:,.0f}")
        for name, own in measured.items()
    )
    title = "N={tokens}, H={hidden_size}, V={vocab:,}, {dtype}".format(**shape)
    return _table((title, "forward and backward, ms", "extra MiB"), *rows)


def main(options: Namespace) -> None:
    if options.json and (options.json.is_dir() or not options.json.parent.is_dir()):
        raise UserError(f"--json {options.json}: name a file in a folder that exists")
    device = torch.device("cuda", torch.cuda.current_device()) if torch.cuda.is_available() else torch.device("cpu")
    labels, obstacles = comparisons.usable_backends(device)
    report: dict[str, Any] = {"format": REPORT_FORMAT, "set_up": _set_up(device), "left_out": obstacles}
    print(_table(("set-up", ""), *report["set_up"].items()), *obstacles, "", sep="\n", flush=True)
    if options.tune and "triton" not in labels:
        log.warning("--tune has no effect here: only the Triton kernels have launch configurations")
    elif options.tune:
        report["tuning"] = timing.tune(device)
        print(report["tuning"].get("failure") or f"The best configurations are saved in {report['tuning']['file']}\n")

    quick, dtypes = getattr(options, "quick", False), list(comparisons.GRADIENT_TOLERANCE)
    if quick:
        labels, dtypes = [choose_backend("auto", str(device))], [torch.bfloat16]
    results = _compare_small_cases(labels, dtypes, device)
    print("Worst error against float64: of a value in nats, and of a gradient, relative.\n")
    print(_comparison_table(results), flush=True)
    report["comparisons"] = _as_json(results)
    divergences = _compare_divergences(labels, device)
    print(f"The same for token_divergence.\n\n{_comparison_table(divergences)}", flush=True)
    report["divergence_comparisons"] = _as_json(divergences)
    results += divergences
    failed = sum(bool(result.failure) for result in results) + ("failure" in report.get("tuning", ()))
    if not failed:  # after a fault the device may be unusable
        log.info("comparing at the timed shape")
        head = timing.scaled_head(device, quick=quick)
        at_size = [comparisons.compare_at_size(head, *mode) for mode in comparisons.MODES]
        print(f"The same for 64 tokens at the timed shape.\n\n{_comparison_table(at_size)}", flush=True)
        report["comparisons_at_timed_shape"] = _as_json(at_size)
        failed = sum(bool(result.failure) for result in at_size)
        results += at_size
    if not failed:  # the time of a wrong result means nothing
        measured = timing.measure_contenders(head, quick=quick)
        hidden, weight, _ = head
        sizes = {"tokens": len(hidden), "hidden_size": weight.shape[1], "vocab": len(weight)}
        report |= {"shape": sizes | {"dtype": str(hidden.dtype)[6:]}, "seconds": timing.seconds_in(measured)}
        report["extra_mib"] = {name: own.extra_mib for name, own in measured.items() if not isinstance(own, str)}
        print(_timing_table(report["shape"], measured))
        failed = sum(isinstance(value, str) for name, value in report["seconds"].items() if "lambertloss" in name)
    if options.json:
        options.json.write_text(json.dumps(report | {"passed": not failed}, indent=1) + "\n")
    if failed:
        raise UserError(f"{failed} checks failed; please report the output above, and use a back end that passed")
    print(f"All {len(results)} comparisons passed.")
