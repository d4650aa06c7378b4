"""Modules that have moved go on importing, and running with `python -m`, under their released names."""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType
from typing import Any

MOVES = {
    "lambertloss.kernels.choice": "lambertloss.kernels.auto_rule",
    "lambertloss.kernels.picked": "lambertloss.kernels.gather_ops",
    "lambertloss.kernels.sampling": "lambertloss.kernels.chunks",
    "lambertloss.kernels.triton.column_sampler": "lambertloss.kernels.triton.row_sampler",
    "lambertloss.kernels.triton.entries": "lambertloss.kernels.triton.terms",
    "lambertloss.kernels.triton.sampler": "lambertloss.kernels.triton.token_sampler",
    "lambertloss.trainer.answers": "lambertloss.rewards.answers",
    "lambertloss.trainer.data": "lambertloss.problems.loading",
    "lambertloss.trainer.math_worker": "lambertloss.rewards.math_worker",
    "lambertloss.trainer.memory": "lambertloss.memory",
    "lambertloss.trainer.plan": "lambertloss.tools.plan",
    "lambertloss.trainer.plots": "lambertloss.tools.plots",
    "lambertloss.trainer.prompts": "lambertloss.problems.prompts",
    "lambertloss.trainer.rewards": "lambertloss.rewards.grader",
    "lambertloss.trainer.rows": "lambertloss.problems.rows",
    "lambertloss.trainer.samplers": "lambertloss.sampling",
    "lambertloss.trainer.sweep": "lambertloss.tools.sweep",
    "lambertloss.trainer.text_files": "lambertloss.problems.text_files",
    "lambertloss.trainer.toy": "lambertloss.tools.toy",
    "lambertloss.trainer.vllm_sampler": "lambertloss.sampling.vllm_sampler",
    "benchmarks.agreement": "benchmarks.experiments.agreement",
    "benchmarks.easy_sums": "benchmarks.experiments.easy_sums",
    "benchmarks.plan_check": "benchmarks.experiments.plan_check",
    "benchmarks.rare_rows": "benchmarks.experiments.rare_rows",
    "benchmarks.readers": "benchmarks.experiments.readers",
    "benchmarks.regimes": "benchmarks.experiments.regimes",
    "benchmarks.smollm2": "benchmarks.support.smollm2",
}


def current_name(reference: str) -> str:
    """Of a `module` or a `module:function`."""
    module, colon, function = reference.partition(":")
    return MOVES.get(module, module) + colon + function


class _Redirect:
    """A finder and its loader. Both names give one module, so its classes and state exist once."""

    def __init__(self, package: str) -> None:
        self.package = package

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in MOVES or not name.startswith(f"{self.package}."):
            return None
        spec: Any = importlib.util.find_spec(MOVES[name])
        return ModuleSpec(name, self, origin=spec.origin)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVES[module.__name__])

    def get_code(self, name: str) -> CodeType:
        spec: Any = importlib.util.find_spec(MOVES[name])
        return spec.loader.get_code(spec.name)


def redirect(package: str) -> None:
    """Each package asks for itself: a user's own `benchmarks` is none of our business."""
    sys.meta_path.insert(0, _Redirect(package))
