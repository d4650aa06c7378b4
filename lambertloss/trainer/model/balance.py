"""Sharing sequences out over ranks, so that the fullest rank runs as few tokens as it can."""

from collections import Counter
from collections.abc import Sequence

from lambertloss.trainer.model.packing import Pair, group_by_prompt

EVEN_ENOUGH = 1.01  # of the mean
MOST_TRIALS = 200_000  # a batch that needs more has so many sequences that whole groups come out nearly even


class _Share:
    """One rank's sequences. It runs each of their prompts once."""

    def __init__(self, pairs: Sequence[Pair], group_of: dict[int, int]) -> None:
        self.pairs, self.group_of = pairs, group_of
        self.indices: list[int] = []
        self.members: Counter[int] = Counter()
        self.tokens = 0

    def _cost(self, index: int, prompt_is_here: bool) -> int:
        pair = self.pairs[index]
        return len(pair.completion) if prompt_is_here else pair.length

    def tokens_after(self, added: int | None, removed: int | None) -> int:
        tokens, gone = self.tokens, None
        if removed is not None:
            gone = self.group_of[removed]
            tokens -= self._cost(removed, self.members[gone] > 1)
        if added is not None:
            group = self.group_of[added]
            tokens += self._cost(added, self.members[group] > (group == gone))
        return tokens

    def change(self, added: int | None, removed: int | None) -> None:
        self.tokens = self.tokens_after(added, removed)
        if removed is not None:
            self.indices.remove(removed)
            self.members[self.group_of[removed]] -= 1
        if added is not None:
            self.indices.append(added)
            self.members[self.group_of[added]] += 1


def _relieve(fullest: _Share, other: _Share) -> bool:
    """Makes the best move or swap between the two, if one lowers the fuller."""
    best, choice = fullest.tokens, None
    for given in fullest.indices:
        for taken in (None, *other.indices):
            tokens = max(fullest.tokens_after(taken, given), other.tokens_after(given, taken))
            if tokens < best:
                best, choice = tokens, (given, taken)
    if choice:
        fullest.change(added=choice[1], removed=choice[0])
        other.change(added=choice[0], removed=choice[1])
    return choice is not None


def balance(pairs: Sequence[Pair], ranks: int) -> list[list[int]]:
    """Each rank's indices. Whole groups go first, the largest to the emptiest; then single sequences even that out."""
    groups = group_by_prompt(pairs)
    group_of = {index: number for number, group in enumerate(groups) for index in group}
    shares = [_Share(pairs, group_of) for _ in range(ranks)]
    for group in sorted(groups, key=lambda group: -sum(len(pairs[index].completion) for index in group)):
        emptiest = min(shares, key=lambda share: share.tokens)
        for index in group:
            emptiest.change(added=index, removed=None)
    trials = 0
    while trials < MOST_TRIALS:
        *others, fullest = sorted(shares, key=lambda share: share.tokens)
        if fullest.tokens <= EVEN_ENOUGH * sum(share.tokens for share in shares) / ranks:
            break
        for other in others:
            trials += len(fullest.indices) * (len(other.indices) + 1)
            if _relieve(fullest, other):
                break
        else:
            break
    return [sorted(share.indices) for share in shares]
