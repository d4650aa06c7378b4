"""The Triton kernels, found in the source, so that a new one cannot go untested."""

import re

from manual import ROOT

_SOURCE = "".join(file.read_text() for file in (ROOT / "lambertloss/kernels/triton").glob("*.py"))
ALL = set(re.findall(r"def (\w+_kernel)\(", _SOURCE))
MATMULS = {"projection_kernel", "logit_gradient_kernel"}
