"""The back ends by name, with all that other code needs to know of each."""

from typing import NamedTuple


class Traits(NamedTuple):
    module: str  # in kernels/; it implements `interface.Backend`
    pair_module: str  # likewise, for `divergence.interface.PairBackend`
    costs: str | None = None  # its line of `auto_rule.COSTS`; None: that of the processor's instruction set
    screens: bool = True  # it has an 8-bit matmul
    is_for_gpus: bool = False  # it follows autocast, takes large tiles, and skips uncounted tokens by itself
    token_block: int = 64  # chunks and held logits come in whole blocks


TRAITS = {
    "triton": Traits("triton", "triton.divergence", costs="gpu", is_for_gpus=True, token_block=128),
    "native": Traits("native", "divergence.native"),
    "torch": Traits("torch_backend", "divergence.torch_backend", costs="torch", screens=False),
}
