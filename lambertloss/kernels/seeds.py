"""Seeds that follow torch's generator, and leave its numbers to others.

Drawing one would change what dropout and sampling draw next. So the seed is a hash of the generator's state, and calls
are counted in bits of that state which no output depends on. `manual_seed`, `fork_rng` and activation checkpoints then
reset and restore the count with all the rest.
"""

import hashlib
import struct

import torch

from lambertloss import kernels

# A Mersenne Twister gives out its first word as soon as it has made it, and afterwards reads only that word's top bit.
_STATE_BYTES, _FIRST_WORD, _SPENT_BITS = 5056, 24, 0x7FFFFFFF


def next_seed() -> int:
    state_on_host = torch.get_rng_state()
    state = bytearray(state_on_host.tolist())
    if len(state) != _STATE_BYTES:  # a torch whose layout we do not know
        return int(torch.randint(2**56, (), device="cpu"))
    (word,) = struct.unpack_from("Q", state, _FIRST_WORD)
    struct.pack_into("Q", state, _FIRST_WORD, word & ~_SPENT_BITS | (word + 1) & _SPENT_BITS)
    torch.set_rng_state(torch.frombuffer(state, dtype=torch.uint8))
    return int.from_bytes(hashlib.blake2b(state, digest_size=7).digest())


def uniforms(seed: int, count: int, device: torch.device) -> torch.Tensor:
    if kernels.is_capturing(device):  # only torch's own generator moves on at each replay
        return torch.rand(count, dtype=torch.float32, device=device)
    source = device if device.type == "cuda" else torch.device("cpu")
    generator = torch.Generator(source).manual_seed(seed)
    return torch.rand(count, generator=generator, dtype=torch.float32, device=source).to(device)
