"""The code blocks of the README and the docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def recipe(page, heading):
    """The first Python block under a heading."""
    section = (ROOT / page).read_text().split(f"# {heading}\n")[1]
    return re.search(r"```python\n(.*?)```", section, re.DOTALL).group(1)
