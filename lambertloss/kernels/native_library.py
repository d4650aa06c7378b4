"""The builds of csrc/, one for each instruction set, and the structs of csrc/api.h. ctypes releases the GIL."""

import ctypes
import functools
import os
import sys
from ctypes import c_char_p, c_float, c_int64, c_void_p
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lambertloss.kernels.interface import Head, Held, Rough, RowDraw, Sample, Terms, TokenDraw

INSTRUCTION_SETS = ("portable", "avx2", "avx512", "avx512vnni", "avx512bf16", "amx")
_BFLOAT16_ONLY = ("avx512bf16", "amx")  # their float matmuls would round other operands
_DTYPES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}


def _find(instruction_set: str) -> Path | None:
    # An editable install gives the package a second folder, for built files.
    folders = sys.modules["lambertloss.kernels"].__path__
    paths = (Path(folder, f"liblambertloss_{instruction_set}.so") for folder in folders)
    return next((path for path in paths if path.exists()), None)


@functools.cache
def library(instruction_set: str) -> ctypes.CDLL:
    loaded = ctypes.CDLL(str(_find(instruction_set)))
    loaded.lambertloss_lend_threads(getattr(ctypes.CDLL(None), "GOMP_parallel", None))  # torch's, if it uses OpenMP
    return loaded


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Those that were built and that this processor runs, slowest first. Empty after an install with no compiler."""
    if _find("portable") is None:
        return ()
    bits = library("portable").lambertloss_instruction_sets()
    return tuple(name for bit, name in enumerate(INSTRUCTION_SETS) if bits >> bit & 1 and _find(name))


def instruction_set_for(head: Head | None) -> str:
    """For this head's float matmuls; with None, for work that has none."""
    return instruction_set_of() if head is None else instruction_set_of(head.hidden, head.weight)


def instruction_set_of(*operands: Tensor) -> str:
    usable = instruction_sets()
    chosen = os.environ.get("LAMBERTLOSS_CPU_ISA") or usable[-1]
    if chosen not in usable:
        raise RuntimeError(f"LAMBERTLOSS_CPU_ISA={chosen} cannot run here; unset it or choose from {', '.join(usable)}")
    if chosen in _BFLOAT16_ONLY and any(operand.dtype != torch.bfloat16 for operand in operands):
        return [name for name in usable if name not in _BFLOAT16_ONLY][-1]
    return chosen


def call(instruction_set: str, name: str, *arguments: ctypes.Structure | Tensor | int | None) -> None:
    """Structs and tensors are passed by address."""

    def convert(argument: Any) -> Any:
        if argument is None:
            return c_void_p()
        if isinstance(argument, Tensor):
            return c_void_p(argument.data_ptr())
        return c_int64(argument) if isinstance(argument, int) else ctypes.byref(argument)

    function = getattr(library(instruction_set), f"lambertloss_{name}")
    function.restype = c_char_p
    if error := function(*map(convert, arguments)):
        raise RuntimeError(f"the native kernels ran out of memory or threads ({error.decode()}); use fewer tokens")


def address(tensor: Tensor | None) -> int | None:
    return tensor.data_ptr() if tensor is not None and tensor.numel() else None


def _pointers(*names: str) -> tuple[tuple[str, Any], ...]:
    return tuple((name, c_void_p) for name in names)


class CMatrix(ctypes.Structure):
    _fields_ = (("data", c_void_p), *((n, c_int64) for n in ("dtype", "rows", "cols", "row_stride", "col_stride")))


class CHead(ctypes.Structure):
    _fields_ = (
        ("hidden", CMatrix),
        ("weight", CMatrix),
        *_pointers("targets", "bias", "inverse_temperature"),
        ("logit_scale", c_float),
        ("softcap", c_float),
        ("threads", c_int64),
    )


class CSample(ctypes.Structure):
    _fields_ = (*_pointers(*Sample._fields), ("slots", c_int64), ("has_factors", c_int64))


class CRough(ctypes.Structure):
    _fields_ = _pointers(*Rough._fields[:-1])


class CHeld(ctypes.Structure):
    _fields_ = (*_pointers("levels", "gaps", "tops"), ("tokens", c_int64))


class CChunk(ctypes.Structure):
    _fields_ = (
        ("head", CHead),
        ("hidden", CRough),
        ("weight", CRough),
        ("stride", c_int64),
        *_pointers("levels", "tile_stats", "stats"),
    )


class CTokenDraw(ctypes.Structure):
    _fields_ = _pointers(*TokenDraw._fields)


class CRowDraw(ctypes.Structure):
    _fields_ = _pointers(*RowDraw._fields)


class CTerms(ctypes.Structure):
    _fields_ = _pointers(*Terms._fields)


class CFullLogits(ctypes.Structure):
    _fields_ = (("data", c_void_p), ("stride", c_int64))


class CComparison(ctypes.Structure):
    _fields_ = (
        ("student", CFullLogits),
        ("teacher", CFullLogits),
        ("centres", c_void_p),
        *((name, c_int64) for name in ("tokens", "rows", "kind")),
        ("teacher_share", c_float),
        ("threads", c_int64),
    )


class CGradients(ctypes.Structure):
    _fields_ = (("hidden", CMatrix), ("weight", CMatrix), *_pointers("bias", "token_sums"))


def c_matrix(tensor: Tensor | None) -> CMatrix:
    if tensor is None:
        return CMatrix()
    return CMatrix(tensor.data_ptr(), _DTYPES[tensor.dtype], *tensor.shape, *tensor.stride())


def c_head(head: Head) -> CHead:
    return CHead(
        hidden=c_matrix(head.hidden),
        weight=c_matrix(head.weight),
        targets=address(head.targets),
        bias=address(head.bias),
        inverse_temperature=address(head.inverse_temperature),
        logit_scale=head.logit_scale,
        softcap=head.softcap,
        threads=torch.get_num_threads(),
    )


def c_sample(sample: Sample) -> CSample:
    return CSample(*map(address, sample), slots=sample.slots, has_factors=sample.has_factors)


def c_rough(rough: Rough) -> CRough:
    return CRough(*map(address, rough[:-1]))  # the integers are made as they are needed


def c_held(held: Held | None) -> CHeld:
    if held is None:
        return CHeld()
    if held.gaps.dtype == torch.float32:
        return CHeld(gaps=address(held.gaps), tops=address(held.tops), tokens=held.tokens)
    return CHeld(levels=address(held.gaps), tops=address(held.tops), tokens=held.tokens)
