"""TRL: the fused kernels under its stock losses, and a trainer with the regression loss."""

from lambertloss.integrations import require_version

require_version("trl", (1, 20), (1, 21))

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from trl import GRPOConfig, GRPOTrainer, SFTTrainer

from lambertloss.advantages import ESTIMATORS, regression_advantage
from lambertloss.arguments import check_choice, check_positive
from lambertloss.fusing.settings import METHOD
from lambertloss.fusing.trl_calls import head_of_trainer, take_over_trainer
from lambertloss.fusing.trl_distillation import is_distillation, is_gkd, take_over_distillation, take_over_gkd
from lambertloss.head.logprobs import Options, check_options
from lambertloss.integrations.hf import fuse_head
from lambertloss.losses import regression_loss, sequence_log_ratio

__all__ = ["LambertConfig", "LambertTrainer", "use_fused_kernels"]


def use_fused_kernels(trainer: Any, **options: Any) -> Any:
    """Gives a TRL trainer's model and reference model our kernels, in place, and leaves its loss as it is.

    `options`: gradient, logits, eps, hold_mib, backend.
    """
    if is_distillation(trainer):
        if unknown := options.keys() - METHOD:
            raise TypeError(f"use_fused_kernels got {', '.join(sorted(unknown))}; its options are {', '.join(METHOD)}")
        check_options(Options(**options))
        take_over_distillation(trainer, options)
        return trainer
    if is_gkd(trainer):
        take_over_gkd(trainer, lambda model: fuse_head(model, **options))
        return trainer
    if (head := head_of_trainer(trainer)) is None:
        raise TypeError(
            f"{type(trainer).__name__} calls no fused head. use_fused_kernels serves TRL's SFT, DPO, KTO, GRPO, RLOO, "
            "AsyncGRPO, Distillation and GKD trainers; for transformers.Trainer, call fuse_head(model, labels=True)"
        )
    defaults: dict[str, Any] = {"labels": True} if isinstance(trainer, SFTTrainer) else {}
    if hasattr(trainer, "temperature"):
        defaults["temperature"] = trainer.temperature
    for model in (trainer.model, getattr(trainer, "ref_model", None)):
        if model is not None:
            fuse_head(trainer.accelerator.unwrap_model(model), **defaults | options)
    take_over_trainer(trainer, head)
    return trainer


@dataclass
class LambertConfig(GRPOConfig):
    """`regression_beta` is the loss's beta: TRL's own `beta` is a KL penalty, and stays 0."""

    objective: str = "lambert"
    regression_beta: float = 0.01
    advantage_beta: float = 1.0
    lag: int | None = None  # optimiser steps between draws
    gradient: str = "exact"
    logits: str = "exact"
    hold_mib: float = 0.0

    def __post_init__(self) -> None:
        check_choice("objective", self.objective, ESTIMATORS)
        check_positive("regression_beta", self.regression_beta)
        stock = {"beta": 0, "entropy_coef": 0, "top_entropy_quantile": 1, "use_adaptive_entropy": False}
        stock_only = [name for name, value in stock.items() if getattr(self, name) != value]
        if stock_only or self.multi_objective_aggregation != "sum_then_normalize":
            names = ", ".join(stock_only) or "multi_objective_aggregation"
            raise ValueError(f"the regression loss does not use {names}; leave it out (its beta is regression_beta)")
        if self.use_vllm and self.vllm_importance_sampling_correction:
            warnings.warn(
                "the regression loss uses no importance weights, so vllm_importance_sampling_correction only logs them "
                "and replays top-k and top-p sets; set it to False if you need neither",
                stacklevel=3,
            )
        if self.lag is not None:
            steps = max(self.lag, 1) * self.gradient_accumulation_steps
            if self.steps_per_generation not in (None, steps):  # type: ignore[has-type]
                raise ValueError("lag sets steps_per_generation; give only one of them")
            self.steps_per_generation, self.generation_batch_size = steps, None
        super().__post_init__()


class LambertTrainer(GRPOTrainer):
    """GRPOTrainer with the regression loss, on the fused kernels. `args` is a `LambertConfig`."""

    def __init__(self, model: Any, reward_funcs: Any, args: LambertConfig, **kwargs: Any) -> None:
        if not isinstance(args, LambertConfig):
            raise TypeError(f"args must be a LambertConfig; got {type(args).__name__}")
        super().__init__(model, reward_funcs, args=args, **kwargs)
        use_fused_kernels(self, gradient=args.gradient, logits=args.logits, hold_mib=args.hold_mib)

    def _calculate_rewards(self, *args: Any, **kwargs: Any) -> Tensor:
        self._rewards_by_function = super()._calculate_rewards(*args, **kwargs)  # of all processes
        return self._rewards_by_function

    def _generate_and_score_completions(self, inputs: Any) -> dict[str, Any]:
        batch = super()._generate_and_score_completions(inputs)
        by_function, args = self._rewards_by_function, self.args
        rewards = (by_function * self.reward_weights.to(by_function.device)).nansum(1)
        scored = ~by_function.isnan().all(1)  # a completion that every function declined takes no part
        size = self.num_generations if self.model.training else self.num_generations_eval
        groups = torch.arange(len(rewards), device=rewards.device) // size
        advantages = torch.zeros_like(rewards)
        betas = {"beta": args.regression_beta, "advantage_beta": args.advantage_beta}
        advantages[scored] = regression_advantage(args.objective, rewards[scored], group_ids=groups[scored], **betas)
        mine = torch.arange(len(batch["advantages"])) + self.accelerator.process_index * len(batch["advantages"])
        return batch | {"advantages": advantages[mine], "scored": scored[mine]}

    def _compute_loss(self, model: Any, inputs: dict[str, Any]) -> Tensor:
        if "pixel_values" in inputs:
            raise ValueError("LambertTrainer takes text only; for images, give GRPOTrainer use_fused_kernels")
        ids, attention = (
            torch.cat([inputs[f"prompt_{key}"], inputs[f"completion_{key}"]], 1) for key in ("ids", "mask")
        )
        mask = inputs["completion_mask"] * inputs.get("tool_mask", 1) * inputs["scored"][:, None]
        wanted = {"compute_entropy": True, "compute_aux_loss": self.aux_loss_enabled}
        logprobs, entropy, aux_loss = self._get_per_token_logps_and_entropies(
            model, ids, attention, mask.shape[1], sampling_mask=inputs.get("sampling_mask"), **wanted
        )
        # TRL leaves the old logprobs out when the weights have not moved since the draw.
        log_ratio = sequence_log_ratio(logprobs, inputs.get("old_per_token_logps", logprobs), mask=mask)
        metrics = self._metrics["train" if self.model.training else "eval"]
        for name, value in (
            ("entropy", (entropy * mask).sum() / mask.sum().clamp(min=1)),
            ("log_ratio", log_ratio.mean()),
            *[("aux_loss", aux_loss)] * self.aux_loss_enabled,
        ):
            metrics[name].append(self.accelerator.gather(value.detach()).mean().item())
        loss = regression_loss(log_ratio, inputs["advantages"], beta=self.args.regression_beta)
        loss = loss + self.router_aux_loss_coef * aux_loss if self.aux_loss_enabled else loss
        return loss / (self.current_gradient_accumulation_steps if self.model.training else 1)
