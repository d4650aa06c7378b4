"""A forward pass in which a model's head computes token statistics, and hands the model known logits instead.

The head is still called as a module, and runs its own forward, so the hooks of FSDP, Accelerate and the user all fire.
Only the linear projection inside it is replaced, and only for as long as the pass lasts.
"""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch._subclasses import FakeTensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import is_traceable_wrapper_subclass

from lambertloss import kernels
from lambertloss.fusing.forwards import Forward
from lambertloss.fusing.probe import After, Transform, known_logits
from lambertloss.fusing.scores import Scores, with_low_rank
from lambertloss.head.divergence import Projected
from lambertloss.head.vocab_parallel import is_dtensor

OWN_CALL = "call lambertloss.token_logprobs yourself"
Arguments = tuple[Any, dict[str, Any]]  # of a call: by position, and by keyword


class UnsupportedModelError(ValueError):
    def __init__(self, model: nn.Module, reason: str) -> None:
        super().__init__(f"fuse_head cannot reproduce the logits of {type(model).__name__}: {reason}")


@dataclass(frozen=True)
class HeadRequest:
    targets: Tensor | None  # None only tries the model, or keeps its head
    keeps_head: bool = field(default=False, kw_only=True)  # as a teacher's
    options: dict[str, Any] = field(default_factory=dict)  # of `Scores`
    scores: tuple[str, ...] = ("log_probs", "entropy")  # its methods that are wanted
    in_float32: bool = False
    transform: Transform = field(default_factory=Transform)  # that the model is expected to apply after its head
    setup: list[Any] | None = None  # of the model now, where the host runs ahead of the device
    is_settled: bool = False  # that set-up has passed before, so the checks need not make the host wait
    logits_type: type[Tensor] = Tensor  # of the known logits


class Projection(NamedTuple):
    """What took the place of the head's `F.linear`."""

    scores: Tensor | None  # stacked
    node: Any  # autograd's, of the known logits
    positions: torch.Size
    vocab: int


class _Running(threading.local):
    run: "HeadRun | None" = None


running = _Running()
_installing = threading.Lock()


def _checkpointed(module: nn.Module) -> nn.Module | None:
    return module._modules.get("_checkpoint_wrapped_module")


class _HeadForward(Forward):
    users = 0  # passes that need it, on any thread

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        run, module = running.run, self.module()
        if run is not None and (inner := _checkpointed(module)) is not None:
            return inner(*args, **kwargs)  # there are no logits to save, and a recomputation would make them
        if run is not None and run.head is module and not run.is_inside:
            return run.run_head(self, args, kwargs)
        return self.project(run, *args, **kwargs)

    def is_plain(self) -> bool:
        return self.previous is None and type(self.module()).forward is nn.Linear.forward

    def project(self, run: "HeadRun | None", *args: Any, **kwargs: Any) -> Any:
        """A plain layer is not left to find F.linear itself: DeepSpeed's ZeRO-3 swaps that for its own."""
        module = self.module()
        if run is not None and run.is_inside and self.is_plain():
            return run.linear(args[0] if args else kwargs["input"], module.weight, module.bias)
        return self.original()(*args, **kwargs)


@torch.compiler.disable
def _borrow(modules: list[nn.Module]) -> list[_HeadForward]:
    with _installing:
        for module in modules:
            if not isinstance(own := vars(module).get("forward"), _HeadForward):
                module.forward = _HeadForward(module, own)
            vars(module)["forward"].users += 1
        return [vars(module)["forward"] for module in modules]


@torch.compiler.disable
def _give_back(forwards: list[_HeadForward]) -> None:
    with _installing:
        for forward in forwards:
            forward.users -= 1
            if forward.users == 0 and forward.previous is None:
                del forward.module().forward
            elif forward.users == 0:
                forward.module().forward = forward.previous


class _ReplacedLinear(TorchFunctionMode):
    def __init__(self, linear: Callable[..., Tensor]) -> None:
        super().__init__()
        self.linear = linear

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (self.linear if function is F.linear else function)(*args, **kwargs or {})


def head_of(model: Any) -> Any:
    head = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None
    if not isinstance(head, nn.Module):
        raise UnsupportedModelError(model, "it has no language-model head; load it with AutoModelForCausalLM")
    weight = getattr(head, "weight", None)
    is_plain = isinstance(weight, FakeTensor) or is_dtensor(weight) or not is_traceable_wrapper_subclass(weight)
    if isinstance(weight, Tensor) and not (is_plain and weight.is_floating_point() and weight.itemsize > 1):
        kind = f"{type(weight).__name__} of {weight.dtype}"
        raise UnsupportedModelError(model, f"its head is quantised ({kind}); leave lm_head out of the quantisation")
    return head


def _active_adapters(head: Any) -> list[str]:
    if not hasattr(head, "lora_A") or head.merged or head.disable_adapters:
        return []
    return [name for name in head.active_adapters if name in head.lora_A]


class HeadRun:
    """Serves one request, in one pass. With `arguments`, the head gets those in place of what it is called with."""

    def __init__(self, model: Any, request: HeadRequest, arguments: Arguments | None = None) -> None:
        self.model = model
        self.request = request
        self.outer_head = head_of(model)
        self.head: Any = _checkpointed(self.outer_head) or self.outer_head
        self.arguments = arguments  # of the head, after its pre-hooks
        self.projection: Projection | None = None
        self.before_lora: Tensor | None = None  # what the base layer returned, under LoRA
        self.kept: Projected | None = None
        self.is_inside = False  # the head's forward
        self._low_rank: tuple[Tensor, Tensor] | None = None

    def refusal(self, reason: str) -> UnsupportedModelError:
        return UnsupportedModelError(self.model, reason)

    def run(self, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        parts = getattr(self.head, "base_layer", self.head).modules()  # PEFT's wrappers hold the real one
        inner = [module for module in parts if isinstance(module, nn.Linear) or _checkpointed(module)]
        borrowed = _borrow([self.outer_head, self.head, *inner])
        outer, running.run = running.run, self
        try:
            return forward(*args, **kwargs)
        except (RuntimeError, ValueError, IndexError) as error:
            if self.projection is None or isinstance(error, (UnsupportedModelError, torch.OutOfMemoryError)):
                raise
            raise self.refusal(f"it needs its real logits after its head ({error}); {OWN_CALL}") from error
        finally:
            running.run = outer
            _give_back(borrowed)

    @torch.compiler.disable
    def run_head(self, forward: _HeadForward, args: Any, kwargs: Any) -> Any:
        if self.arguments is None or self.projection is not None:
            self.arguments = args, kwargs
        args, kwargs = self.arguments
        self.is_inside = True
        try:
            if _active_adapters(self.head):
                return self._run_lora(forward, *args, **kwargs)
            with _ReplacedLinear(self.linear):
                return forward.project(self, *args, **kwargs)
        finally:
            self.is_inside = False

    def _run_lora(self, forward: Forward, hidden: Tensor, **kwargs: Any) -> Tensor:
        head, names = self.head, _active_adapters(self.head)
        ups = [head.lora_B[name] for name in names]
        wrapped = forward.previous is not None and not hasattr(head, "_hf_hook")
        special = any(name in head.lora_variant for name in names) or kwargs.get("adapter_names") is not None
        if wrapped or special or any(up.bias is not None or up._forward_hooks or up._forward_pre_hooks for up in ups):
            raise self.refusal("the LoRA on lm_head must be plain: no DoRA, bias, hooks or FSDP units of its own")
        downs = ((head.lora_A[name], head.lora_dropout[name], head.scaling[name]) for name in names)
        features = [down(drop(hidden.to(down.weight.dtype))) * scaling for down, drop, scaling in downs]
        self._low_rank = torch.cat(features, -1), torch.cat([up.weight for up in ups], 1)
        with _ReplacedLinear(self.linear):
            logits = head.base_layer(hidden)
        self.before_lora = logits.detach().clone()  # a later hook may change them in place
        return logits

    def linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if self.projection is not None:
            raise self.refusal(f"its head projects more than once; {OWN_CALL}")
        request, logits, scores = self.request, known_logits(weight.shape[0], input.device), None
        if request.keeps_head:
            self.kept = self._keep(input, weight, bias)
        if request.targets is not None:
            with self._outside_any_checkpoint():
                scores = self._scores(input, weight, bias, request.targets.to(input.device))
            logits = After.apply(logits, scores)
        self.projection = Projection(scores, node=logits.grad_fn, positions=input.shape[:-1], vocab=weight.shape[0])
        if request.logits_type is Tensor:
            return logits
        torch._dynamo.config.nontraceable_tensor_subclasses.add(request.logits_type)  # a graph would choke on it
        return logits.as_subclass(request.logits_type)

    def _keep(self, hidden: Tensor, weight: Tensor, bias: Tensor | None) -> Projected:
        """FSDP frees what it has gathered, so under it the weights are copied."""
        is_freed = any(getattr(module, "_is_fsdp_managed_module", False) for module in (self.model, self.head))
        hidden, whole = with_low_rank(hidden, weight, self._low_rank)
        whole = whole.clone() if is_freed and whole is weight else whole
        return Projected(hidden.detach(), whole.detach(), None if bias is None else bias.detach().clone())

    def _outside_any_checkpoint(self) -> contextlib.AbstractContextManager[Any]:
        """A head's own code or hooks may open one. It would run again after this pass, and make the real logits."""
        if vars(self.head)["forward"].is_plain() and not self.head._forward_pre_hooks:
            return contextlib.nullcontext()
        return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)

    def _scores(self, hidden: Tensor, weight: Tensor, bias: Tensor | None, targets: Tensor) -> Tensor:
        request = self.request
        options: dict[str, Any] = {
            key: value.to(hidden.device) if torch.is_tensor(value) else value for key, value in request.options.items()
        }
        options |= {"bias": bias, **request.transform._asdict()}
        if self._low_rank is not None and ("support" in options or is_dtensor(weight)):
            raise self.refusal("LoRA on lm_head works neither with a support nor with a head that is split over ranks")
        if not request.in_float32:
            return Scores(hidden, weight, targets, self._low_rank, **options).stack(request.scores)
        with kernels.without_autocast(hidden.device):
            return Scores(hidden.float(), weight, targets, self._low_rank, **options).stack(request.scores)
