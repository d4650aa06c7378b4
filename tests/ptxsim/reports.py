"""What a launch leaves behind."""

from typing import NamedTuple


class Counters(NamedTuple):
    instructions: int  # of PTX, once for each warp
    tensor_flops: int
    barriers: int  # once for each block
    sectors_read: int  # 32 bytes of global memory, once for each instruction of a warp that asks for them
    sectors_written: int


class Longest(NamedTuple):
    """In warp instructions: a launch can be no shorter than these."""

    warp: int
    block: int  # all its warps together


class Finding(NamedTuple):
    kind: str  # out of bounds, misaligned, race, deadlock, limit or unsupported
    kernel: str
    detail: str
    place: str = ""
    other_place: str = ""  # the earlier access of a race

    def __str__(self) -> str:
        places = [f"\n  {word} {place}" for word, place in (("at", self.place), ("after", self.other_place)) if place]
        return f"{self.kind} in {self.kernel}: {self.detail}{''.join(places)}"


class Launch(NamedTuple):
    kernel: str
    grid: tuple[int, int, int]
    warps: int
    shared_bytes: int
    counters: Counters
    findings: list[Finding]
    longest: Longest


class Fault(RuntimeError):
    def __init__(self, findings: list[Finding]) -> None:
        super().__init__("\n".join(map(str, findings[:5])))
        self.findings = findings
