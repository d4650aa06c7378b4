"""One call of a model in which its head computes token statistics, and hands the model known logits instead.

The head is still called as a module, and runs its own forward, so the hooks of FSDP, Accelerate and the user all fire.
Only the linear projection inside it is replaced, and only for as long as the call lasts.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch._subclasses import FakeTensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import is_traceable_wrapper_subclass

from lambertloss import kernels
from lambertloss.fusing.probe import (
    Tie,
    Transform,
    _has_known_shape,
    _setup_of,
    _shows,
    depends_only_on,
    known_logits,
    read_transform,
)
from lambertloss.fusing.scores import Scores
from lambertloss.head.vocab_parallel import is_dtensor

OWN_CALL = "call lambertloss.token_logprobs yourself"


class UnsupportedModelError(ValueError):
    def __init__(self, model: nn.Module, reason: str) -> None:
        super().__init__(f"fuse_head cannot reproduce the logits of {type(model).__name__}: {reason}")


class _Running(threading.local):
    call: "HeadCall | None" = None


running = _Running()
_installing = threading.Lock()


class Forward:
    """A forward that is set on one module instance, in place of `previous`; None is the class's own."""

    def __init__(self, module: nn.Module, previous: Callable[..., Any] | None) -> None:
        self._module = module
        self.previous = previous

    def module(self) -> Any:
        return self._module

    def original(self) -> Callable[..., Any]:
        # Not a bound method: after a graph break, torch.compile would look that up again by name, and find us.
        return self.previous or functools.partial(type(self.module()).forward, self.module())


class _HeadForward(Forward):
    users = 0  # calls that need it, on any thread

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        call, module = running.call, self.module()
        if call is not None and call.head is module and not call.inside:
            return call.run_head(self, args, kwargs)
        return self.project(call, *args, **kwargs)

    def project(self, call: "HeadCall | None", *args: Any, **kwargs: Any) -> Any:
        """A plain layer is not left to find F.linear itself: DeepSpeed's ZeRO-3 swaps that for its own."""
        module = self.module()
        if call is not None and call.inside and self.previous is None and type(module).forward is nn.Linear.forward:
            return call.linear(args[0] if args else kwargs["input"], module.weight, module.bias)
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


def _check_not_quantised(model: nn.Module, weight: Any) -> None:
    is_plain = isinstance(weight, FakeTensor) or is_dtensor(weight) or not is_traceable_wrapper_subclass(weight)
    if isinstance(weight, Tensor) and not (is_plain and weight.is_floating_point() and weight.itemsize > 1):
        kind = f"{type(weight).__name__} of {weight.dtype}"
        raise UnsupportedModelError(model, f"its head is quantised ({kind}); leave lm_head out of the quantisation")


class _ReplacedLinear(TorchFunctionMode):
    def __init__(self, linear: Callable[..., Tensor]) -> None:
        super().__init__()
        self.linear = linear

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (self.linear if function is F.linear else function)(*args, **kwargs or {})


class HeadCall:
    """With `targets` None it only tries the model."""

    def __init__(self, model: Any, transform: Transform, targets: Tensor | None, options: dict[str, Any]) -> None:
        self.model, self.transform, self.targets, self.options = model, transform, targets, options
        self.head: Any = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None
        if not isinstance(self.head, nn.Module):
            raise self.refusal("it has no language-model head; load it with AutoModelForCausalLM")
        _check_not_quantised(model, getattr(self.head, "weight", None))
        self.inside = self.in_kernels = False
        self.arguments: tuple[Any, Any] | None = None
        self.low_rank: tuple[Tensor, Tensor] | None = None
        self.probe: Tensor | None = None
        self.loss: Tensor | None = None
        self._setup: list[Any] | None = None
        self._settled = False
        self._names: tuple[str, ...] = ("log_probs", "entropy")  # of `Scores`
        self._probe_type: type[Tensor] = Tensor
        self._supervision: Any = None
        self._in_float32 = False

    def _compare_setup(self, last: list[Any] | None, keywords: dict[str, Any]) -> None:
        """`last`: the model's set-up in the last call that passed. If it is still so, `transform` should be too."""
        if self.targets is not None and kernels.is_asynchronous(self.targets.device):
            self._setup = _setup_of(self.model, self.head, keywords)
            self._settled = self._setup == last

    def _confirm(self, holds: Tensor) -> bool:
        """In a settled call this is a device-side assertion, so that the host need not wait."""
        if not self._settled:
            return bool(holds)
        name = type(self.model).__name__
        torch._assert_async(holds, f"{name} changed its logits or its loss after the head: call fuse_head again first")
        return True

    def _read(self, logits: Any, expected: Transform) -> Transform | None:
        if self._settled and _has_known_shape(logits, self.vocab) and self._confirm(_shows(logits, expected)):
            return expected
        return read_transform(logits, self.vocab)

    def refusal(self, reason: str) -> UnsupportedModelError:
        return UnsupportedModelError(self.model, reason)

    def run(self, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        projections = getattr(self.head, "base_layer", self.head).modules()  # PEFT's wrappers hold the real one
        borrowed = _borrow([self.head, *(module for module in projections if isinstance(module, nn.Linear))])
        outer, running.call = running.call, self
        try:
            return forward(*args, **kwargs)
        except (RuntimeError, ValueError, IndexError) as error:
            if (
                self.probe is None
                or self.in_kernels
                or isinstance(error, (UnsupportedModelError, torch.OutOfMemoryError))
            ):
                raise
            raise self.refusal(f"it needs its real logits after its head ({error}); {OWN_CALL}") from error
        finally:
            running.call = outer
            _give_back(borrowed)

    @torch.compiler.disable
    def run_head(self, forward: _HeadForward, args: Any, kwargs: Any) -> Any:
        # A repeat takes the first call's arguments, which have been through the pre-hooks already.
        args, kwargs = self.arguments = self.arguments if self.arguments and self.probe is None else (args, kwargs)
        self.inside = True
        try:
            if self._adapters():
                return self._run_lora(forward, *args, **kwargs)
            with _ReplacedLinear(self.linear):
                return forward.project(self, *args, **kwargs)
        finally:
            self.inside = False

    def _adapters(self) -> list[str]:
        head = self.head
        if not hasattr(head, "lora_A") or head.merged or head.disable_adapters:
            return []
        return [name for name in head.active_adapters if name in head.lora_A]

    def _run_lora(self, forward: Forward, hidden: Tensor, **kwargs: Any) -> Tensor:
        head, names = self.head, self._adapters()
        ups = [head.lora_B[name] for name in names]
        wrapped = forward.previous is not None and not hasattr(head, "_hf_hook")
        special = any(name in head.lora_variant for name in names) or kwargs.get("adapter_names") is not None
        if wrapped or special or any(up.bias is not None or up._forward_hooks or up._forward_pre_hooks for up in ups):
            raise self.refusal("the LoRA on lm_head must be plain: no DoRA, bias, hooks or FSDP units of its own")
        downs = ((head.lora_A[name], head.lora_dropout[name], head.scaling[name]) for name in names)
        features = [down(drop(hidden.to(down.weight.dtype))) * scaling for down, drop, scaling in downs]
        self.low_rank = torch.cat(features, -1), torch.cat([up.weight for up in ups], 1)
        with _ReplacedLinear(self.linear):
            logits = head.base_layer(hidden)
        if self.probe is None or self._read(logits, Transform()) != Transform():
            raise self.refusal("something changes the output of lm_head's base layer before LoRA is added to it")
        return logits

    def linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if self.probe is not None:
            raise self.refusal(f"its head projects more than once; {OWN_CALL}")
        self.positions, self.vocab = input.shape[:-1], weight.shape[0]
        self.probe = known_logits(self.vocab, input.device)
        if self.targets is not None:
            self.in_kernels = True
            self.stats = self._statistics(input, weight, bias, self.targets.to(input.device))
            self.probe, self.in_kernels = Tie.apply(self.probe, self.stats), False
        self.node = self.probe.grad_fn
        if self._probe_type is Tensor:
            return self.probe
        torch._dynamo.config.nontraceable_tensor_subclasses.add(self._probe_type)  # a compiled graph would choke on it
        return self.probe.as_subclass(self._probe_type)

    def _statistics(self, hidden: Tensor, weight: Tensor, bias: Tensor | None, targets: Tensor) -> Tensor:
        options: dict[str, Any] = {
            key: value.to(hidden.device) if torch.is_tensor(value) else value for key, value in self.options.items()
        }
        options |= {"bias": bias, **self.transform._asdict()}
        if self.low_rank is not None and ("support" in options or is_dtensor(weight)):
            raise self.refusal("LoRA on lm_head works neither with a support nor with a head that is split over ranks")
        if not self._in_float32:
            return Scores(hidden, weight, targets, self.low_rank, **options).stack(self._names)
        with kernels.without_autocast(hidden.device):
            return Scores(hidden.float(), weight, targets, self.low_rank, **options).stack(self._names)

    def check(self, logits: Any) -> Transform:
        """What the model did to the known logits. On a GPU this waits for the device, unless the call is settled."""
        if self.probe is None:
            raise self.refusal(f"its logits do not come from one F.linear in a call of its head; {OWN_CALL}")
        if isinstance(logits, FakeTensor):
            return self.transform
        if (transform := self._read(logits, self.transform)) is None:
            raise self.refusal(
                f"after its head, it or a hook changes them by more than a scale and a softcap; {OWN_CALL}"
            )
        if not depends_only_on(logits, self.node):
            raise self.refusal(f"after its head, it or a hook detaches them or mixes in trained values; {OWN_CALL}")
        return transform

    @torch.compiler.disable
    def result(self, logits: Any, targets: Tensor | None = None) -> tuple[Tensor, ...]:
        """The scores: by default, logprobs and entropy. If the model's transform or targets were not the expected
        ones, the head runs again."""
        expected, self.transform = self.transform, self.check(logits)
        other_targets = targets is not None and not self._confirm(targets.eq(self.targets).all())  # type: ignore[arg-type]
        if other_targets:
            self._setup = None  # so the next call is not settled
        if (self.transform != expected or other_targets) and self.arguments:
            self.targets, self.probe = targets if other_targets else self.targets, None
            self._probe_type = Tensor
            logits = self.run(self.head, *self.arguments[0], **self.arguments[1])
        # On a view, an in-place op would drop FSDP's hook.
        return tuple(values.clone() for values in Tie.apply(self.stats, logits))
