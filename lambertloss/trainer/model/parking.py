"""Tensors that wait in host memory while the sampler has the GPU."""

import contextlib
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor


@contextlib.contextmanager
def in_host_memory(tensors: Iterable[Tensor]) -> Iterator[None]:
    """Only their storage is freed and filled again, so the optimiser and FSDP keep the tensors that they know."""
    parked = []
    try:
        for tensor in tensors:
            storage = (tensor.to_local() if isinstance(tensor, DTensor) else tensor).untyped_storage()
            if storage.resizable():  # otherwise it is a mapped file, and in host memory already
                parked.append((storage, torch.UntypedStorage(storage.nbytes(), device="cpu").copy_(storage)))
                storage.resize_(0)
        yield
    finally:
        while parked:
            storage, host = parked.pop()
            storage.resize_(host.nbytes()).copy_(host)
