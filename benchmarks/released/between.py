"""Naming a number between two others. No experiment uses it, but stored runs name its reward.

`python -m benchmarks.released.between` writes the problems and the model.
"""

import json
import random
import re
import shutil

from benchmarks.support.smollm2 import CACHE, model_folder

HELD_OUT = 24


def reward(completion: str, answer: str) -> float:
    """`answer` holds the two bounds, which do not count. Each right number has one spelling."""
    low, high = map(int, answer.split())
    return float(bool(re.fullmatch(r"[1-9][0-9]", completion)) and low < int(completion) < high)


if __name__ == "__main__":
    # The model continues the bare sentence: its chat template would treble the tokens of a step.
    folder = shutil.copytree(model_folder(), CACHE / "smollm2-bare", dirs_exist_ok=True)
    (folder / "chat_template.jinja").write_text("{{ messages[-1].content }} ")
    bounds = [(low, low + width) for low in range(10, 70) for width in range(10, 31)]
    random.Random(0).shuffle(bounds)
    for name, some in (("held_out", bounds[:HELD_OUT]), ("train", bounds[HELD_OUT:])):
        rows = ({"problem": f"Number between {low} and {high}:", "answer": f"{low} {high}"} for low, high in some)
        (CACHE / f"between_{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
