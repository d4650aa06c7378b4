"""Modules that have moved go on importing, and running with `python -m`, under their released names."""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType
from typing import Any

MOVES = {
    "benchmarks.agreement": "benchmarks.released.agreement",
    "benchmarks.easy_sums": "benchmarks.experiments.easy_sums",
    "benchmarks.experiments.agreement": "benchmarks.released.agreement",
    "benchmarks.experiments.between": "benchmarks.released.between",
    "benchmarks.experiments.head_share": "benchmarks.released.head_share",
    "benchmarks.experiments.plan_check": "benchmarks.released.plan_check",
    "benchmarks.plan_check": "benchmarks.released.plan_check",
    "benchmarks.rare_rows": "benchmarks.experiments.rare_rows",
    "benchmarks.readers": "benchmarks.experiments.readers",
    "benchmarks.regimes": "benchmarks.experiments.regimes",
    "benchmarks.smollm2": "benchmarks.support.smollm2",
    "lambertloss._supervised": "lambertloss.head.supervised",
    "lambertloss.checks": "lambertloss.arguments",
    "lambertloss.commands": "lambertloss.cli.commands",
    "lambertloss.idle_flags": "lambertloss.cli.idle_flags",
    "lambertloss.integrations._attach": "lambertloss.fusing.attach",
    "lambertloss.integrations._hf_trainer": "lambertloss.fusing.hf_trainer",
    "lambertloss.integrations._labels": "lambertloss.fusing.labels",
    "lambertloss.integrations._scores": "lambertloss.fusing.scores",
    "lambertloss.integrations._targets": "lambertloss.fusing.targets",
    "lambertloss.integrations.head_call": "lambertloss.fusing.head_call",
    "lambertloss.integrations.probe": "lambertloss.fusing.probe",
    "lambertloss.integrations.trl_calls": "lambertloss.fusing.trl_calls",
    "lambertloss.kernels.choice": "lambertloss.kernels.auto_rule",
    "lambertloss.kernels.chunked": "lambertloss.kernels.torch_backend",
    "lambertloss.kernels.chunks": "lambertloss.kernels.forward_pass",
    "lambertloss.kernels.picked": "lambertloss.kernels.gather_ops",
    "lambertloss.kernels.sampling": "lambertloss.kernels.forward_pass",
    "lambertloss.kernels.triton.column_sampler": "lambertloss.kernels.triton.row_picker",
    "lambertloss.kernels.triton.entries": "lambertloss.kernels.triton.terms",
    "lambertloss.kernels.triton.row_sampler": "lambertloss.kernels.triton.row_picker",
    "lambertloss.kernels.triton.sampler": "lambertloss.kernels.triton.token_picker",
    "lambertloss.kernels.triton.token_sampler": "lambertloss.kernels.triton.token_picker",
    "lambertloss.logprobs": "lambertloss.head.logprobs",
    "lambertloss.low_rank": "lambertloss.head.low_rank",
    "lambertloss.moves": "lambertloss.released.moves",
    "lambertloss.problems._completion_files": "lambertloss.problems.completion_files",
    "lambertloss.problems._fields": "lambertloss.problems.fields",
    "lambertloss.problems._golds": "lambertloss.problems.golds",
    "lambertloss.problems._template": "lambertloss.problems.template",
    "lambertloss.rewards._functions": "lambertloss.rewards.functions",
    "lambertloss.rewards._importing": "lambertloss.rewards.importing",
    "lambertloss.rewards._readings": "lambertloss.rewards.maths.readings",
    "lambertloss.rewards.algebra": "lambertloss.rewards.maths.algebra",
    "lambertloss.rewards.comparison": "lambertloss.rewards.maths.comparison",
    "lambertloss.rewards.math_worker": "lambertloss.rewards.maths.worker",
    "lambertloss.rewards.notation": "lambertloss.rewards.maths.notation",
    "lambertloss.rewards.structure": "lambertloss.rewards.maths.structure",
    "lambertloss.rewards.units": "lambertloss.rewards.maths.units",
    "lambertloss.sampling._decoding": "lambertloss.sampling.decoding",
    "lambertloss.sampling._endings": "lambertloss.sampling.endings",
    "lambertloss.sampling._server_pool": "lambertloss.sampling.servers.pool",
    "lambertloss.sampling.server_client": "lambertloss.sampling.servers.client",
    "lambertloss.sampling.server_sampler": "lambertloss.sampling.servers.sampler",
    "lambertloss.token_sets": "lambertloss.head.token_sets",
    "lambertloss.tools.check": "lambertloss.tools.device_check.check",
    "lambertloss.tools.comparisons": "lambertloss.tools.device_check.comparisons",
    "lambertloss.tools.timing": "lambertloss.tools.device_check.timing",
    "lambertloss.trainer._attention": "lambertloss.trainer.model.attention",
    "lambertloss.trainer._balance": "lambertloss.trainer.model.balance",
    "lambertloss.trainer._model_files": "lambertloss.trainer.model.model_files",
    "lambertloss.trainer._saved_rollouts": "lambertloss.trainer.saved_rollouts",
    "lambertloss.trainer._task": "lambertloss.trainer.task",
    "lambertloss.trainer.answers": "lambertloss.rewards.answers",
    "lambertloss.trainer.data": "lambertloss.problems.loading",
    "lambertloss.trainer.lora": "lambertloss.trainer.model.lora",
    "lambertloss.trainer.math_worker": "lambertloss.rewards.maths.worker",
    "lambertloss.trainer.memory": "lambertloss.memory",
    "lambertloss.trainer.metrics": "lambertloss.trainer.output.metrics",
    "lambertloss.trainer.packing": "lambertloss.trainer.model.packing",
    "lambertloss.trainer.plan": "lambertloss.tools.plan",
    "lambertloss.trainer.plots": "lambertloss.tools.plots",
    "lambertloss.trainer.policy": "lambertloss.trainer.model.policy",
    "lambertloss.trainer.prompts": "lambertloss.problems.prompts",
    "lambertloss.trainer.rewards": "lambertloss.rewards.grader",
    "lambertloss.trainer.rows": "lambertloss.problems.rows",
    "lambertloss.trainer.run_folder": "lambertloss.trainer.output.run_folder",
    "lambertloss.trainer.samplers": "lambertloss.sampling",
    "lambertloss.trainer.sweep": "lambertloss.tools.sweep",
    "lambertloss.trainer.text_files": "lambertloss.problems.text_files",
    "lambertloss.trainer.toy": "lambertloss.tools.toy",
    "lambertloss.trainer.vllm_sampler": "lambertloss.sampling.vllm_sampler",
    "lambertloss.vocab_parallel": "lambertloss.head.vocab_parallel",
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
