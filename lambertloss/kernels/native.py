"""The C++ CPU kernels of csrc/, called through ctypes, which releases the GIL."""

import ctypes
import functools
import os
import sys
from ctypes import POINTER, c_char_p, c_float, c_int64, c_uint64, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from lambertloss.kernels.interface import Columns, Gradients, Head, Needs, Sample, Terms

INSTRUCTION_SETS = ("portable", "avx2", "avx512", "avx512bf16", "amx")
_BFLOAT16_ONLY = INSTRUCTION_SETS[3:]  # their instructions would round other operands
_DTYPES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}


class _Matrix(ctypes.Structure):
    _fields_ = (("data", c_void_p), *((n, c_int64) for n in ("dtype", "rows", "cols", "row_stride", "col_stride")))


class _Head(ctypes.Structure):
    _fields_ = (
        ("hidden", _Matrix),
        ("weight", _Matrix),
        ("targets", c_void_p),
        ("bias", c_void_p),
        ("inverse_temperature", c_void_p),
        ("logit_scale", c_float),
        ("softcap", c_float),
        ("threads", c_int64),
    )


class _Sample(ctypes.Structure):
    _fields_ = (("capacity", c_int64), *((name, c_void_p) for name in Sample._fields))


class _Columns(ctypes.Structure):
    _fields_ = tuple((name, c_void_p) for name in Columns._fields)


class _Terms(ctypes.Structure):
    _fields_ = tuple((name, c_void_p) for name in Terms._fields)


class _Gradients(ctypes.Structure):
    _fields_ = (("hidden", _Matrix), ("weight", _Matrix), ("bias", c_void_p))


def _find(instruction_set: str) -> Path | None:
    # An editable install gives the package a second folder, for built files.
    folders = sys.modules["lambertloss.kernels"].__path__
    paths = (Path(folder, f"liblambertloss_{instruction_set}.so") for folder in folders)
    return next((path for path in paths if path.exists()), None)


@functools.cache
def _library(instruction_set: str) -> ctypes.CDLL:
    library = ctypes.CDLL(str(_find(instruction_set)))
    samples = POINTER(_Sample), POINTER(_Columns)
    library.lambertloss_forward.argtypes = (POINTER(_Head), c_void_p, *samples, c_uint64)
    library.lambertloss_backward.argtypes = (POINTER(_Head), c_void_p, c_void_p, *samples, POINTER(_Gradients))
    library.lambertloss_dot_rows.argtypes = (POINTER(_Matrix), POINTER(_Matrix), c_void_p, c_int64, c_void_p, c_int64)
    library.lambertloss_sum_rows.argtypes = (POINTER(_Matrix), POINTER(_Matrix), POINTER(_Terms), c_int64)
    for name in ("forward", "backward", "dot_rows", "sum_rows"):
        getattr(library, f"lambertloss_{name}").restype = c_char_p
    return library


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Those that were built and that this processor runs, slowest first. Empty after an install with no compiler."""
    if _find("portable") is None:
        return ()
    bits = _library("portable").lambertloss_instruction_sets()
    return tuple(name for bit, name in enumerate(INSTRUCTION_SETS) if bits >> bit & 1 and _find(name))


def instruction_set_for(head: Head) -> str:
    return _instruction_set(head.hidden, head.weight)


def _instruction_set(*operands: Tensor) -> str:
    usable = instruction_sets()
    chosen = os.environ.get("LAMBERTLOSS_CPU_ISA") or usable[-1]
    if chosen not in usable:
        raise RuntimeError(f"LAMBERTLOSS_CPU_ISA={chosen} cannot run here; unset it or choose from {', '.join(usable)}")
    if chosen in _BFLOAT16_ONLY and any(operand.dtype != torch.bfloat16 for operand in operands):
        return [name for name in usable if name not in _BFLOAT16_ONLY][-1]
    return chosen


def _address(tensor: Tensor | None) -> int | None:
    return None if tensor is None else tensor.data_ptr()


def _matrix(tensor: Tensor | None) -> _Matrix:
    if tensor is None:
        return _Matrix()
    return _Matrix(tensor.data_ptr(), _DTYPES[tensor.dtype], *tensor.shape, *tensor.stride())


def _head(head: Head) -> _Head:
    vectors = map(_address, (head.targets, head.bias, head.inverse_temperature))
    return _Head(
        _matrix(head.hidden), _matrix(head.weight), *vectors, head.logit_scale, head.softcap, torch.get_num_threads()
    )


def _samples(sample: Sample, columns: Columns) -> tuple[_Sample, _Columns]:
    return _Sample(sample.capacity, *map(_address, sample)), _Columns(*map(_address, columns if columns.wanted else ()))


def _check(error: bytes | None) -> None:
    if error:
        raise RuntimeError(f"the native kernels ran out of memory or threads ({error.decode()}); use fewer tokens")


def forward(head: Head, stats: Tensor, sample: Sample, columns: Columns, seed: Tensor | None) -> None:
    number = 0 if seed is None else int(seed)
    run = _library(instruction_set_for(head)).lambertloss_forward
    _check(run(_head(head), stats.data_ptr(), *_samples(sample, columns), number))


def backward(
    head: Head, stats: Tensor, grad_stats: Tensor, sample: Sample, columns: Columns, needs: Needs
) -> Gradients:
    grads = Gradients(
        head.hidden.new_zeros(head.hidden.shape) if needs.hidden else None,
        head.weight.new_empty(head.weight.shape) if needs.weight else None,
        stats.new_zeros(head.weight.shape[0]) if needs.bias else None,
    )
    outputs = _Gradients(_matrix(grads.hidden), _matrix(grads.weight), _address(grads.bias))
    run = _library(instruction_set_for(head)).lambertloss_backward
    _check(run(_head(head), stats.data_ptr(), grad_stats.data_ptr(), *_samples(sample, columns), outputs))
    return grads


def dot_rows(hidden: Tensor, weight: Tensor, picks: Tensor) -> Tensor:
    products = hidden.new_empty(picks.shape, dtype=torch.float32)
    run = _library(_instruction_set(hidden, weight)).lambertloss_dot_rows
    threads = torch.get_num_threads()
    _check(run(_matrix(hidden), _matrix(weight), picks.data_ptr(), picks.shape[1], products.data_ptr(), threads))
    return products


def sum_rows(out: Tensor, source: Tensor, terms: Terms) -> None:
    run = _library(_instruction_set(source)).lambertloss_sum_rows
    _check(run(_matrix(out), _matrix(source), _Terms(*map(_address, terms)), torch.get_num_threads()))
