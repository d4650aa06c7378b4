"""Memory a GPU in each phase, modelled with no GPU and no weights. Start at phases.py."""

from lambertloss.tools.plan.phases import GIB, KERNEL_SCRATCH, RESERVE, Plan, make_plan
from lambertloss.tools.plan.report import describe
from lambertloss.tools.plan.sizes import QWEN3_SIZES

__all__ = ["GIB", "KERNEL_SCRATCH", "QWEN3_SIZES", "RESERVE", "Plan", "describe", "make_plan"]
