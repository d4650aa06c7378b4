"""The CPU in the role of a GPU: code takes its asynchronous paths, and each read of a result is counted."""

import contextlib
import traceback
from pathlib import PurePath
from unittest import mock

import torch
from torch import Tensor

from lambertloss import kernels

READS = ("item", "tolist", "__bool__", "__int__", "__float__", "nonzero", "unique")


@contextlib.contextmanager
def counted_waits():
    """Yields the places in our package that read a tensor."""
    places = []

    def counting(real):
        def read(*arguments, **options):
            caller = traceback.extract_stack(limit=2)[0]
            folders = PurePath(caller.filename).parts
            if "lambertloss" in folders[-4:] and "tests" not in folders[-3:] and "_on_host" not in caller.line:
                places.append(f"{folders[-1]}: {caller.line}")
            return real(*arguments, **options)

        return read

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(kernels, "is_asynchronous", lambda device: True))
        for owner, name in [*((Tensor, name) for name in READS), (torch, "equal"), (torch, "allclose")]:
            stack.enter_context(mock.patch.object(owner, name, counting(getattr(owner, name))))
        yield places
