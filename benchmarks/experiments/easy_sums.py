"""Problems that a 135M model sometimes solves, and their reward.

`python -m benchmarks.experiments.easy_sums` writes them.
"""

import json
import random
import re

from benchmarks.support.smollm2 import CACHE

HELD_OUT = 80


def reward(completion: str, answer: str) -> float:
    """The last number is the answer: this model does not write boxes."""
    return float(re.findall(r"\d+", completion)[-1:] == [answer])


if __name__ == "__main__":
    CACHE.mkdir(exist_ok=True)
    pairs = random.Random(0).sample([(a, b) for a in range(1, 21) for b in range(1, 11)], 200)
    # A short system message replaces the template's long one.
    system = {"role": "system", "content": "Be brief."}
    for name, some in (("held_out", pairs[:HELD_OUT]), ("train", pairs[HELD_OUT:])):
        rows = (
            {"prompt": [system, {"role": "user", "content": f"What is {a}+{b}?"}], "answer": a + b} for a, b in some
        )
        (CACHE / f"sums_{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
