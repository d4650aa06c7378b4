"""The model being trained: loading, sharding, and scoring packed sequences."""

import functools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import CPUOffloadPolicy, FSDPModule, MixedPrecisionPolicy, OffloadPolicy, fully_shard
from torch.distributed.tensor import DTensor
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer
from transformers.utils import is_flash_attn_2_available

from lambertloss.errors import UserError
from lambertloss.head.logprobs import TokenStats
from lambertloss.integrations.hf import UnsupportedModelError, fuse_head
from lambertloss.kernels import choose_backend
from lambertloss.problems.loading import Problem, report_skipped
from lambertloss.problems.prompts import Prompt, make_prompts
from lambertloss.sampling.endings import model_positions
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model import lora
from lambertloss.trainer.model.attention import PACKED_VARLEN
from lambertloss.trainer.model.balance import balance
from lambertloss.trainer.model.model_files import locate, resolve
from lambertloss.trainer.model.packing import PACKED_SDPA, Pair, pack, split_by_budget
from lambertloss.trainer.world import World

log = logging.getLogger(__name__)


def load_pretrained(loader: Any, name: str, **options: Any) -> Any:
    if Path(name, "run.json").exists():
        state = "" if Path(name, "model").exists() else " once the run has finished"
        raise UserError(f"{name} is a run's folder; its trained model is {Path(name, 'model')}{state}")
    try:
        return loader.from_pretrained(name, **options)
    except (OSError, ValueError) as error:
        cause = str(error).strip().splitlines()[0]
        raise UserError(f"model {name} could not be loaded ({cause}); give a Hugging Face folder or Hub id") from None


def load_tokenizer(name: str) -> Any:
    load_pretrained(AutoConfig, locate(name).base)  # says best what is wrong with the folder as a whole
    remedy = "save the model's tokenizer there too, with tokenizer.save_pretrained"
    try:
        tokenizer = AutoTokenizer.from_pretrained(name)
    except Exception as error:  # the tokenizers library raises bare ones
        raise UserError(f"{name} has no usable tokenizer ({str(error).strip().splitlines()[0]}); {remedy}") from None
    if len(set(tokenizer.get_vocab().values()) - set(tokenizer.all_special_ids)) < 2:  # made from no files at all
        raise UserError(f"{name} has no tokenizer; {remedy}")
    return tokenizer


def compute_dtype(recipe: Recipe, device_type: str) -> torch.dtype:
    if recipe.compute_dtype == "auto":
        too_old = torch.cuda.is_available() and not torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if device_type == "cuda" and not too_old else torch.float32
    return getattr(torch, recipe.compute_dtype)


def decoder_layers(model: Any) -> list[nn.Module]:
    return [module for module in model.modules() if type(module).__name__ in (model._no_split_modules or ())]


def _set_training_flags(model: Any, recipe: Recipe) -> None:
    # No dropout: a log-ratio must be 0 while the weights have not moved. A layer's own flag only allows checkpointing.
    model.eval()
    for layer in decoder_layers(model):
        layer.training = recipe.activation_checkpointing


def _fuse_activations(model: nn.Module) -> None:
    """GPT-2 and its kin spell GELU's tanh form out in eight passes over their widest tensor, and keep four."""
    for parent in list(model.modules()):
        for name, child in parent.named_children():
            if type(child).__name__ == "NewGELUActivation":
                setattr(parent, name, nn.GELU(approximate="tanh"))


def prepare_for_training(model: Any, recipe: Recipe) -> None:
    _fuse_activations(model)
    if recipe.activation_checkpointing:
        # transformers renamed it after 5.19.
        enable = getattr(model, "activation_checkpointing_enable", None) or model.gradient_checkpointing_enable
        enable({"use_reentrant": False})
    _set_training_flags(model, recipe)


def needs_fsdp(recipe: Recipe, ranks: int, master: torch.dtype, compute: torch.dtype) -> bool:
    """Mixed precision and offloading go through FSDP on one rank too. Adapters mix precisions themselves."""
    return ranks > 1 or (master != compute and not recipe.lora_rank) or recipe.cpu_offload


def _cast_parameters(module: nn.Module, master: torch.dtype, frozen: torch.dtype) -> None:
    # Not `module.to`, which would also round buffers such as the rotary frequencies.
    for parameter in module.parameters():
        if not isinstance(parameter, DTensor):
            parameter.data = parameter.data.to(master if parameter.requires_grad else frozen)


class Policy:
    def __init__(self, recipe: Recipe, world: World, *, trainable: bool = True) -> None:
        recipe, self._files = resolve(recipe, trainable=trainable)
        self.recipe, self.world = recipe, world
        self.dtype = compute_dtype(recipe, world.device.type)
        self.tokenizer = load_tokenizer(self._files.tokenizer)
        flash = world.device.type == "cuda" and self.dtype != torch.float32 and is_flash_attn_2_available()
        self.attention = PACKED_VARLEN if flash else PACKED_SDPA
        # In the files' own dtype the weights are memory-mapped, and so shared by a node's ranks.
        self.model, self.adapter_config = self._load(dtype="auto", attn_implementation=self.attention)
        prepare_for_training(self.model, recipe)
        master = torch.float32 if trainable else self.dtype
        self.sharded = needs_fsdp(recipe, world.size, master, self.dtype)
        if self.sharded:
            self._shard(master)
        else:
            _cast_parameters(self.model.to(world.device), master, self.dtype)
        options: dict[str, Any] = recipe.model_dump(include={"gradient", "logits", "eps", "backend"})
        try:
            backend = choose_backend(recipe.backend, str(world.device))
        except RuntimeError as error:
            raise UserError(str(error)) from None
        try:
            fuse_head(self.model, temperature=recipe.temperature, **options)
            self._check_packing()
        except UnsupportedModelError as error:
            raise UserError(str(error)) from None
        log.info(
            "%s: %s compute on %d %s, %s attention, %s head with the %s gradient and %s logits",
            *(recipe.model, str(self.dtype).removeprefix("torch."), world.size, world.device.type),
            *("flash-attn" if flash else "SDPA", backend, recipe.gradient, recipe.logits),
        )

    def _load(self, **options: Any) -> tuple[Any, dict[str, Any] | None]:
        """The model, and the `adapter_config.json` of its adapters."""
        adapter, rank = self._files.adapter, self.recipe.lora_rank
        if adapter and not rank:
            options["dtype"] = torch.float32  # in 16 bits, merging would round most of an adapter away
        model, config = load_pretrained(AutoModelForCausalLM, self.recipe.model, **options), None
        if adapter:
            config = lora._load_adapters(model, adapter, merge=not rank)
        elif rank:
            config = lora.add_adapters(model, self.recipe)
        return model, config and config | {"base_model_name_or_path": self._files.origin}

    def _shard(self, master: torch.dtype) -> None:
        """A layer is widened and at once sharded, so no rank ever holds the whole model in float32."""
        self.world.ensure_process_group()
        device = self.world.device
        mesh = torch.distributed.device_mesh.init_device_mesh(device.type, (self.world.size,))
        precision = MixedPrecisionPolicy(param_dtype=self.dtype, reduce_dtype=torch.float32, cast_forward_inputs=False)
        offload = CPUOffloadPolicy(pin_memory=device.type == "cuda") if self.recipe.cpu_offload else OffloadPolicy()
        for module in (*decoder_layers(self.model), self.model):
            _cast_parameters(module, master, self.dtype)
            fully_shard(module, mesh=mesh, mp_policy=precision, offload_policy=offload)

    def _check_packing(self) -> None:
        """A recurrent or convolutional layer would carry one sequence into the next."""
        last = Pair([1, 2], [3, 1])
        with torch.no_grad():
            firsts = (Pair([0, 0], [0]), Pair([3, 2], [2]))
            a, b = (self.forward([first, last], logits="exact")[0].logprobs[-2:] for first in firsts)
        self.reshard()
        if not torch.allclose(a, b, rtol=0, atol=1e-4 if self.dtype == torch.float32 else 0.05, equal_nan=True):
            raise UserError(f"{self.recipe.model} mixes packed sequences; the trainer needs an attention-only model")

    @property
    def stop_ids(self) -> list[int]:
        listed = self.model.generation_config.eos_token_id
        ids = [*(listed if isinstance(listed, list) else [listed]), self.tokenizer.eos_token_id]
        return sorted({token for token in ids if token is not None})

    def forward(self, pairs: Sequence[Pair], **options: Any) -> tuple[TokenStats, Tensor]:
        """Packed statistics of the completions' tokens, and their cu_seqlens."""
        inputs, cu_seqlens = pack(pairs, self.world.device, share_prompts=True)
        logprobs, entropy = self.model(**inputs, **options)
        return TokenStats(logprobs[0], entropy[0]), cu_seqlens

    def micro_batches(self, pairs: Sequence[Pair]) -> Iterator[tuple[list[int], list[Pair]]]:
        """Indices and their pairs. FSDP needs as many passes from every rank, so some are fillers with no indices."""
        batches = split_by_budget(pairs, self.recipe.micro_batch_tokens, share_prompts=True)
        batches += [[]] * (max(self.world.gather(len(batches))) - len(batches))
        for indices in batches:
            yield indices, [pairs[index] for index in indices] or [Pair([0], [0])]

    @torch.no_grad()
    def score(self, pairs: Sequence[Pair], **options: Any) -> list[TokenStats]:
        """Each completion's statistics, on the CPU. All ranks call this together."""
        by_rank = self.world.gather(list(pairs))
        everyones = [pair for some in by_rank for pair in some]
        mine, scores = self._own_share(everyones), []
        for indices, batch in self.micro_batches([everyones[index] for index in mine]):
            lengths = [len(pair.completion) for pair in batch]
            parts = (values.cpu().split(lengths) for values in self.forward(batch, **options)[0])
            # Cloned, or each piece would take the whole tensor to the other ranks.
            scores += [(mine[i], TokenStats(a.clone(), b.clone())) for i, a, b in zip(indices, *parts, strict=False)]
        self.reshard()
        known, start = dict(self.world.gather_lists(scores)), sum(map(len, by_rank[: self.world.rank]))
        return [known[start + index] for index in range(len(pairs))]

    def _own_share(self, pairs: Sequence[Pair]) -> list[int]:
        """This rank's indices into a list that is the same on all ranks."""
        return balance(pairs, self.world.size)[self.world.rank]

    def load_copy(self) -> Any:
        model, _ = self._load(dtype=self.dtype)
        _cast_parameters(model, self.dtype, self.dtype)
        return model.eval()

    def _prompts(self, source: str, problems: list[Problem]) -> list[Prompt]:
        """Those that leave room for a completion within the model's positions."""
        prompts = make_prompts(source, problems, self.tokenizer, self.recipe)
        if not (positions := model_positions(self.model.config)):
            return prompts
        full = [prompt.problem.place for prompt in prompts if len(prompt.tokens) >= positions]
        report_skipped(source, f"a prompt that fills the model's {positions} positions", full)
        if not (prompts := [prompt for prompt in prompts if len(prompt.tokens) < positions]):
            raise UserError(f"{source}: every prompt fills the model's {positions} positions; shorten them")
        if tight := [len(p.tokens) for p in prompts if len(p.tokens) + self.recipe.max_new_tokens > positions]:
            log.warning(
                "%s: with max_new_tokens=%d, %d prompts would pass the model's %d positions. Their completions are "
                "cut off there, some after %d tokens; lower --max-new-tokens or --max-prompt-tokens",
                *(source, self.recipe.max_new_tokens, len(tight), positions, positions - max(tight)),
            )
        return prompts

    def logprobs_of(self, tokens: list[int]) -> list[float]:
        return self.score([Pair(tokens[:1], tokens[1:])], temperature=1.0, logits="exact")[0].logprobs.tolist()

    def restore_training_mode(self) -> None:
        """After a sampler has borrowed the model."""
        self.model.set_attn_implementation(self.attention)
        _set_training_flags(self.model, self.recipe)

    def reshard(self) -> None:
        """After a forward pass with no backward, FSDP leaves the embeddings and the head gathered."""
        if isinstance(self.model, FSDPModule):
            self.model.reshard()

    def _whole(self, dtype: torch.dtype, parameter: Tensor) -> Tensor:
        tensor = parameter.detach().to(self.world.device, dtype)
        return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor

    def full_weights(self, dtype: torch.dtype) -> Iterator[tuple[str, Tensor]]:
        """One whole tensor at a time, with any adapters merged. All ranks must take them all."""
        return lora.merged_weights(self.model, functools.partial(self._whole, dtype))

    def trained_weights(self, dtype: torch.dtype) -> Iterator[tuple[str, Tensor]]:
        """Likewise, but only what is not frozen: with LoRA, the adapters."""
        return ((name, self._whole(dtype, p)) for name, p in self.model.named_parameters() if p.requires_grad)
