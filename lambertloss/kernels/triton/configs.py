"""Launch configurations: defaults by architecture, or what `lambertloss check --tune` saved for the device.

Nothing is autotuned at run time: another tile shape sums in another order, and results must repeat bit for bit.
"""

import functools
import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

import torch
import triton

Config = dict[str, int]
TUNING_FORMAT = 1
RETIRED_KERNELS = ("sampler", "column_sampler")  # an earlier release's file may name these


def _matmul(tokens: int, vocab: int, depth: int, warps: int, stages: int) -> Config:
    return {"BLOCK_N": tokens, "BLOCK_V": vocab, "BLOCK_H": depth, "num_warps": warps, "num_stages": stages}


# Each list starts with its default; the rest are for tuning. Before Hopper, three stages make two buffers.
# 128 x 256 comes first: 128 x 128 also leaves room for only one program on an SM, and takes a third more from L2.
_WIDE_SPILLS = tuple(map(int, triton.__version__.split(".")[:2])) < (3, 9)
_AMPERE = [_matmul(128, 128, 64, 8, 3), _matmul(128, 128, 32, 8, 4), _matmul(128, 64, 64, 4, 3)]
_AMPERE.insert(1 if _WIDE_SPILLS else 0, _matmul(128, 256, 64, 8, 3))
_TWO_ON_AN_A100 = _matmul(128, 128, 64, 4, 3)  # for the projection: the gradient's kernel would spill
_HOPPER_8_BITS = _matmul(256, 128, 128, 8, 3)  # each column has a step and a shift, so 256 of them would spill
HALF_PRECISION = {
    "sm_80": [*_AMPERE, _matmul(128, 128, 64, 8, 4)],
    "sm_86": _AMPERE,
    "sm_89": _AMPERE,
    "sm_90": [_matmul(128, 256, 64, 8, 3), _matmul(128, 256, 64, 8, 4), _matmul(128, 128, 64, 8, 3)],
    "sm_100": [_matmul(128, 128, 64, 8, 4), _matmul(128, 128, 64, 8, 3), _matmul(128, 128, 128, 8, 3)],
    "sm_120": _AMPERE,
    "gfx942": [_matmul(128, 128, 64, 8, 2), _matmul(128, 128, 32, 4, 2)],
    "other": [_matmul(128, 128, 32, 8, 3), _matmul(128, 64, 32, 4, 3)],  # within the 64 KiB that every GPU has
}
FLOAT32 = _matmul(64, 64, 32, 4, 3)
OTHER_KERNELS = {
    # The two pickers. Tuning files store these keys, so they keep their names.
    "token_sampler": [{"BLOCK_T": 4, "num_warps": 4}, {"BLOCK_T": 8, "num_warps": 8}],  # tiles of 256 rows
    "row_sampler": [{"BLOCK_V": rows, "num_warps": 1} for rows in (32, 64)],
    # One slice of columns is finished before the next begins: 128 of Qwen3's bfloat16 head are 37 MiB.
    "sparse_hidden": [{"BLOCK_R": 1, "BLOCK_E": e, "BLOCK_H": h, "num_warps": 4} for e, h in ((32, 128), (16, 256))],
    "sparse_weight": [
        {"BLOCK_R": r, "BLOCK_E": 1, "BLOCK_H": h, "num_warps": w}
        for r, h, w in ((1, 1024, 1), (4, 1024, 2), (8, 1024, 4), (8, 512, 2))
    ],
}

# Programs that run together cover this many token blocks, so that they share both operands in L2.
TOKEN_BLOCKS_PER_GROUP = 16
SLAB_BYTES = 128 << 20
COPIED_ELEMENTS = 1 << 25  # of the common rows, at a time
CHUNK_BYTES = 320 << 20  # of a chunk's logits
TERM_SLOTS = 1 << 23  # of the tokens' sample that become terms at a time
MERGE = {"BLOCK_T": 32, "BLOCK_N": 16, "num_warps": 4}
ALONG_A_TOKEN = {"BLOCK": 128, "num_warps": 1}  # one warp needs no barrier
ROW_FACTORS = {"BLOCK_R": 4, "BLOCK_E": 32, "num_warps": 4}
HELD_GRADIENT = {"BLOCK_N": 16, "num_warps": 4}
ROW_OFFSETS = {"BLOCK_T": 8, "BLOCK_N": 128, "num_warps": 4}
ROUGHEN = {"BLOCK_R": 4, "BLOCK_H": 256, "num_warps": 1}
DOT_ROWS = {"BLOCK_K": 4, "BLOCK_H": 512, "num_warps": 1}
PAIRS = {"BLOCK_N": 8, "num_warps": 4}  # of both heads' logits, a tile wide
WEIGH = {"BLOCK_L": 4, "BLOCK_E": 32, "num_warps": 4}
REGRESSION = {"BLOCK": 1024, "num_warps": 4}
COMPILER = {"enable_fp_fusion": True}  # stated, because Triton's default depends on its version


@functools.cache
def architecture(device: torch.device) -> str:
    if device.type != "cuda":
        return "other"
    properties = torch.cuda.get_device_properties(device)
    if torch.version.hip:
        name = properties.gcnArchName.split(":")[0]
    else:
        name = f"sm_{properties.major}{0 if properties.major >= 10 else properties.minor}"
    return name if name in HALF_PRECISION else "other"


def candidates(device: torch.device) -> dict[str, list[Config]]:
    matmuls = HALF_PRECISION[architecture(device)]
    more = [_TWO_ON_AN_A100] if matmuls[: len(_AMPERE)] == _AMPERE else []
    return {"projection": matmuls + more, "logit_gradient": matmuls, **OTHER_KERNELS}


def _identity(device: torch.device) -> dict[str, Any]:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "interpreter"
    return {"format": TUNING_FORMAT, "device": name, "triton": triton.__version__}


def tuning_file(device: torch.device) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return cache / "lambertloss" / (re.sub(r"\W+", "-", _identity(device)["device"]) + ".json")


def save_tuning(device: torch.device, chosen: dict[str, Config]) -> Path:
    file = tuning_file(device)
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_suffix(f".{os.getpid()}")
    partial.write_text(json.dumps(_identity(device) | {"kernels": chosen}, indent=1) + "\n")
    partial.replace(file)
    tuned.cache_clear()
    return file


@functools.cache
def tuned(device: torch.device) -> dict[str, Config]:
    """Read once a process. Only listed candidates are taken: each of those is known to compile."""
    file, allowed = tuning_file(device), candidates(device)
    try:
        saved = json.loads(file.read_bytes())
        if foreign := [f"its {key} is {saved[key]}" for key, ours in _identity(device).items() if saved[key] != ours]:
            raise ValueError(foreign[0])
        chosen = {name: config for name, config in saved["kernels"].items() if name not in RETIRED_KERNELS}
        return {name: allowed[name][allowed[name].index(config)] for name, config in chosen.items()}
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        remedy = "run `lambertloss check --tune` again, or remove it"
        warnings.warn(f"{file} is damaged or not for this set-up, and is ignored ({error}); {remedy}", stacklevel=2)
        return {}


def launch_config(kernel: str, device: torch.device) -> Config:
    return (tuned(device).get(kernel) or candidates(device)[kernel][0]) | COMPILER


def matmul_config(kernel: str, device: torch.device, dtype: torch.dtype, light: bool) -> Config:
    """`light`: no bias and no softcap, so that the epilogue needs few registers beside the accumulators."""
    if dtype == torch.float32:
        return FLOAT32 | COMPILER
    if dtype == torch.int8 and light and architecture(device) == "sm_90":
        return _HOPPER_8_BITS | COMPILER
    if dtype == torch.int8:  # as many bytes deep
        config = matmul_config(kernel, device, torch.bfloat16, light=False)
        return config | {"BLOCK_H": 2 * config["BLOCK_H"]}
    if light:
        return launch_config(kernel, device)
    roomy = architecture(device) in ("sm_80", "sm_90", "sm_100", "gfx942")  # on the others 128 columns would spill
    return candidates(device)[kernel][0] | {"BLOCK_V": 128 if roomy else 64} | COMPILER
