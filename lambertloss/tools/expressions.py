"""A toy task with many right answers: three of five given digits, joined by + and -, must make a target.

"1 3 4 7 9 = 12" is solved by "9 + 7 - 4", by "4 - 1 + 9" and by twelve more.
"""

import itertools
from collections import defaultdict

DIGITS = "123456789"
SIGNS = {"+": 1, "-": -1}
WORDS = ["-", *map(str, range(25))]
FEWEST_SOLUTIONS = 8


def _value(first: str, sign: str, second: str, next_sign: str, third: str) -> int:
    return int(first) + SIGNS[sign] * int(second) + SIGNS[next_sign] * int(third)


def reward(completion: str, answer: str) -> float:
    """`answer` is the puzzle itself."""
    (*digits, _, target), words = answer.split(), completion.split()
    well_formed = len(words) == 5 and len(set(words[::2]) & set(digits)) == 3 and set(words[1::2]) <= set(SIGNS)
    return float(well_formed and _value(*words) == int(target))


def puzzles() -> dict[str, list[str]]:
    """Every puzzle that has enough solutions, with all of them."""
    solutions = defaultdict(list)
    for digits in itertools.combinations(DIGITS, 5):
        for (a, b, c), sign, next_sign in itertools.product(itertools.permutations(digits, 3), SIGNS, SIGNS):
            if (target := _value(a, sign, b, next_sign, c)) >= 0:
                solutions[f"{' '.join(digits)} = {target}"].append(f"{a} {sign} {b} {next_sign} {c}")
    return {puzzle: some for puzzle, some in solutions.items() if len(some) >= FEWEST_SOLUTIONS}
