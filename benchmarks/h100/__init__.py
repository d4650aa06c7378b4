"""What the Triton back end would do on an H100, found with no GPU. `benchmarks.roofline` makes a model of it."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "tests"))  # for the emulator, ptxsim
