"""The model being trained: loading, sharding, and scoring packed sequences."""

import contextlib
import copy
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import CPUOffloadPolicy, FSDPModule, MixedPrecisionPolicy, OffloadPolicy, fully_shard
from torch.distributed.tensor import DTensor
from transformers import AutoConfig
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
from transformers.utils import is_flash_attn_2_available

from lambertloss.errors import UserError
from lambertloss.fusing.attach import fuse
from lambertloss.fusing.head_run import UnsupportedModelError
from lambertloss.head.logprobs import TokenStats
from lambertloss.kernels import choose_backend
from lambertloss.problems.chat_template import ChatTemplate
from lambertloss.problems.loading import Problem, report_skipped
from lambertloss.problems.prompts import Prompt, make_prompts
from lambertloss.sampling.decoding import without_cudnn_attention
from lambertloss.sampling.endings import model_positions
from lambertloss.sampling.truncation import as_support, for_training
from lambertloss.trainer.conditions import TWO_BASES
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model import lora, quantization
from lambertloss.trainer.model.architectures import has_experts, loader_of, own_attention, why_not_packed
from lambertloss.trainer.model.attention import PACKED_SDPA, PACKED_VARLEN
from lambertloss.trainer.model.balance import balance
from lambertloss.trainer.model.layers import decoder_layers, freeze_towers, prepare_for_training
from lambertloss.trainer.model.loading import load_pretrained, load_tokenizer
from lambertloss.trainer.model.model_files import resolve
from lambertloss.trainer.model.packing import Pair, alone, boundaries, pack, split_by_budget
from lambertloss.trainer.model.parking import in_host_memory
from lambertloss.trainer.model.stored_weights import as_stored
from lambertloss.trainer.model.widening import widened_products
from lambertloss.trainer.world import World

log = logging.getLogger(__name__)


def compute_dtype(recipe: Recipe, device_type: str) -> torch.dtype:
    if recipe.compute_dtype == "auto":
        too_old = torch.cuda.is_available() and not torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if device_type == "cuda" and not too_old else torch.float32
    return getattr(torch, recipe.compute_dtype)


def needs_fsdp(recipe: Recipe, ranks: int, master: torch.dtype, compute: torch.dtype) -> bool:
    """Mixed precision and offloading go through FSDP on one rank too. Adapters mix precisions themselves."""
    return ranks > 1 or (master != compute and not recipe.lora_rank) or recipe.cpu_offload


def _cast_parameters(module: nn.Module, master: torch.dtype, frozen: torch.dtype) -> None:
    # Not `module.to`, which would also round buffers such as the rotary frequencies.
    for parameter in module.parameters():
        if not (isinstance(parameter, DTensor) or quantization.is_packed(parameter)):
            parameter.data = parameter.data.to(master if parameter.requires_grad else frozen)


class Policy:
    def __init__(self, recipe: Recipe, world: World, *, trainable: bool = True) -> None:
        recipe, self._files = resolve(recipe, trainable=trainable)
        self.recipe, self.world = recipe, world
        self.teacher: Policy | None = None
        self.score_at_start: Callable[[Sequence[Pair]], list[TokenStats]] | None = None
        self.dtype = compute_dtype(recipe, world.device.type)
        self.tokenizer = load_tokenizer(self._files.tokenizer)
        self._end_of_turn = ChatTemplate(self.tokenizer, is_used=recipe.chat).end_of_turn
        self._config = load_pretrained(AutoConfig, recipe.model)
        quantization.check_quantization(recipe, self._config, trainable=trainable)
        self.is_quantized = quantization.held_format(recipe, self._config) != "none"
        if self._config.is_encoder_decoder and self._config.model_type not in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
            raise UserError(f"{recipe.model} has an encoder and a decoder; the trainer needs a causal language model")
        flash = world.device.type == "cuda" and self.dtype != torch.float32 and is_flash_attn_2_available()
        obstacle = why_not_packed(self._config, has_flash_attn=flash)
        self.attention = own_attention(self._config) if obstacle else PACKED_VARLEN if flash else PACKED_SDPA
        # In the files' own dtype the weights are memory-mapped, and so shared by a node's ranks.
        self.model, self.adapter_config = self._load(dtype="auto", attn_implementation=self.attention)
        self.attention = self.model.config._attn_implementation
        prepare_for_training(self.model, recipe)
        master = torch.float32 if trainable else self.dtype
        self.sharded = needs_fsdp(recipe, world.size, master, self.dtype)
        if self.sharded:
            self._shard(master)
        else:
            _cast_parameters(self.model.to(world.device), master, self.dtype)
        # Kept, because a pass that was cut short leaves FSDP's gathered copies in their place.
        self.trained = {name: p for name, p in self.model.named_parameters() if p.requires_grad}
        options: dict[str, Any] = recipe.model_dump(include={"gradient", "logits", "eps", "hold_mib", "backend"})
        try:
            backend = choose_backend(recipe.backend, str(world.device))
        except RuntimeError as error:
            raise UserError(str(error)) from None
        try:
            fuse(self.model, options | {"temperature": recipe.temperature})
        except UnsupportedModelError as error:
            raise UserError(str(error)) from None
        if obstacle := self._try_out() or obstacle:
            log.warning(
                "%s: %s, so each sequence runs alone through its own attention, which is slower", recipe.model, obstacle
            )
        log.info(
            "%s: %s compute on %d %s, %s attention, %s head with the %s gradient and %s logits",
            *(recipe.model, str(self.dtype).removeprefix("torch."), world.size, world.device.type),
            *(
                {PACKED_VARLEN: "flash-attn", PACKED_SDPA: "SDPA"}.get(self.attention, "its own"),
                backend,
                recipe.gradient,
                recipe.logits,
            ),
        )

    def _load(self, **options: Any) -> tuple[Any, dict[str, Any] | None]:
        """The model, and the `adapter_config.json` of its adapters."""
        adapter, rank = self._files.adapter, self.recipe.lora_rank
        if adapter and not rank and self.is_quantized:
            raise UserError(
                f"{adapter} would have to be merged, which a quantised base cannot take; give it unquantised"
            )
        if adapter and not rank:
            options["dtype"] = torch.float32  # in 16 bits, merging would round most of an adapter away
        options |= quantization.loading_options(self.recipe, self._config, self.world.device)
        model, config = load_pretrained(loader_of(self._config), self.recipe.model, **options), None
        freeze_towers(model)
        quantization.prepare_packed_layers(model, self.dtype)
        if adapter:
            config = lora.load_adapters(model, adapter, merge=not rank)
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
        # FSDP would part packed bytes from their scales, so each rank keeps those whole.
        packed = set(filter(quantization.is_packed, self.model.parameters()))
        for module in (*decoder_layers(self.model), self.model):
            _cast_parameters(module, master, self.dtype)
            fully_shard(module, mesh=mesh, mp_policy=precision, offload_policy=offload, ignored_params=packed)

    @property
    def is_packed(self) -> bool:
        return self.attention in (PACKED_SDPA, PACKED_VARLEN)

    def _probe(self, pairs: list[Pair]) -> Tensor:
        with torch.no_grad():
            logprobs = self.forward(pairs, logits="exact")[0].logprobs
        self.reshard()
        return logprobs

    def _use_attention(self, name: str | None) -> None:
        self.model.set_attn_implementation(self.model.get_correct_attn_implementation(name))
        self.attention = self.model.config._attn_implementation

    def _check_packing(self) -> str:
        """Against the model's own attention, which it keeps if the two differ."""
        pairs, ours = [Pair([3, 2, 1], [1, 3]), Pair([3, 2, 1], [2, 2, 3])], self.attention
        packed = self._probe([Pair([2, 3], [1]), *pairs])[1:]
        self._use_attention(own_attention(self._config))
        if self.is_packed:
            raise UserError(f"transformers cannot change the attention of {self.recipe.model}; choose another version")
        gap = (packed - self._probe(pairs)).abs().median().item()  # in 16 bits, a token may change its experts
        if any(self.world.gather(gap > (1e-3 if self.dtype == torch.float32 else 0.25))):
            return f"packing moves its logprobs by {gap:.2g}"
        self._use_attention(ours)
        return ""

    def _check_causality(self) -> None:
        first, second = (self._probe([Pair([5], [6, 7, *ending])])[:2] for ending in ([8, 9, 4], [4, 4, 8]))
        # Which tokens share an expert changes the rounding.
        rounding = (1e-5 if self.dtype == torch.float32 else 1e-3) * (100 if has_experts(self._config) else 1)
        if (first - second).abs().max() > rounding:
            raise UserError(
                f"{self.recipe.model} lets a token see later ones; the trainer needs a causal language model "
                "(BERT and its kin need is_decoder in their config)"
            )

    def _try_out(self) -> str:
        """Refuses a model that cannot be trained. Returns why it is not packed after all, if that is so."""
        try:
            obstacle = self._check_packing() if self.is_packed else ""
            if not self.is_packed:
                self._check_causality()
            if for_training(self.recipe.top_k, self.recipe.top_p).is_replayed:
                self._probe([Pair([2], [3], support=as_support([[3]]))])  # LoRA on the head is refused here
        except (UserError, torch.OutOfMemoryError):
            raise
        except UnsupportedModelError as error:
            raise UserError(str(error)) from None
        except Exception as error:  # the model's own code
            cause = f"{type(error).__name__}: {str(error)[:200]}"
            raise UserError(f"{self.recipe.model} fails on plain token ids ({cause}); choose another model") from error
        return obstacle

    @property
    def stop_ids(self) -> list[int]:
        listed = self.model.generation_config.eos_token_id
        ids = [*(listed if isinstance(listed, list) else [listed]), self.tokenizer.eos_token_id, self._end_of_turn]
        return sorted({token for token in ids if token is not None})

    @contextlib.contextmanager
    def fast_products(self) -> Iterator[None]:
        """Around each pass through the model, forward or backward."""
        with widened_products(self.world.device, self.dtype), without_cudnn_attention():
            yield

    def calls(self, pairs: Sequence[Pair]) -> Iterator[tuple[dict[str, Any], Tensor]]:
        """The inputs of each call of the model that these take, and which of the head's positions count."""
        if self.is_packed:
            inputs, _ = pack(pairs, self.world.device)
            yield inputs, torch.arange(inputs["targets"].shape[1], device=self.world.device)
        else:
            yield from (alone(pair, self.world.device) for pair in pairs)

    def forward(self, pairs: Sequence[Pair], **options: Any) -> tuple[TokenStats, Tensor]:
        """Packed statistics of the completions' tokens, and their cu_seqlens."""
        logprobs, entropies = [], []
        for inputs, places in self.calls(pairs):
            with self.fast_products():
                stats = self.model(**inputs, **options)
            logprobs.append(stats.logprobs[0, places])
            entropies.append(stats.entropy[0, places])
        return TokenStats(torch.cat(logprobs), torch.cat(entropies)), boundaries(pairs, self.world.device)

    def micro_batches(self, pairs: Sequence[Pair], at_least: int = 0) -> Iterator[tuple[list[int], list[Pair]]]:
        """Indices and their pairs. FSDP needs as many passes from every rank, so some are fillers with no indices."""
        is_packed = self.is_packed and (self.teacher is None or self.teacher.is_packed)
        batches = split_by_budget(pairs, self.recipe.micro_batch_tokens if is_packed else 0)
        batches += [[]] * (max(at_least, *self.world.gather(len(batches))) - len(batches))
        for indices in batches:
            yield indices, [pairs[index] for index in indices] or [Pair([0], [0])]

    def score(self, pairs: Sequence[Pair], **options: Any) -> list[TokenStats]:
        """Each completion's statistics, on the CPU. All ranks call this together."""
        return self.score_with(functools.partial(self.forward, **options), pairs)

    @torch.no_grad()
    def score_with(self, forward: Callable[[list[Pair]], tuple[Any, Tensor]], pairs: Sequence[Pair]) -> list[Any]:
        """Likewise, by something that returns what `forward` does, with any named tuple."""
        by_rank = self.world.gather(list(pairs))
        everyones = [pair for some in by_rank for pair in some]
        mine, scores = self.own_share(everyones), []
        for indices, batch in self.micro_batches([everyones[index] for index in mine]):
            stats, _ = forward(batch)
            lengths = [pair.own_length for pair in batch]
            parts = zip(*(values.cpu().split(lengths) for values in stats), strict=True)
            # Cloned, or each piece would take the whole tensor to the other ranks.
            scores += [(mine[i], stats._make(map(torch.clone, own))) for i, own in zip(indices, parts, strict=False)]
        self.reshard()
        known, start = dict(self.world.gather_lists(scores)), sum(map(len, by_rank[: self.world.rank]))
        return [known[start + index] for index in range(len(pairs))]

    def own_share(self, pairs: Sequence[Pair]) -> list[int]:
        """This rank's indices into a list that is the same on all ranks."""
        return balance(pairs, self.world.size)[self.world.rank]

    def load_copy(self) -> Any:
        model, _ = self._load(dtype=self.dtype, attn_implementation=own_attention(self._config))
        _cast_parameters(model, self.dtype, self.dtype)
        return model.eval()

    def prompts_of(self, source: str, problems: list[Problem]) -> list[Prompt]:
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

    def making_room(self) -> contextlib.AbstractContextManager[None]:
        """While a sampler with a base of its own is awake. The adapters stay, since it is sent those."""
        is_in_the_way = self.recipe.offload_weights and TWO_BASES.holds(self.recipe)
        return in_host_memory(p for p in self.model.parameters() if is_in_the_way and not p.requires_grad)

    def restore_training_mode(self) -> None:
        """After a sampler has borrowed the model."""
        if self.is_packed:
            self.model.set_attn_implementation(self.attention)

    def reshard(self) -> None:
        """After a forward pass with no backward, FSDP leaves the embeddings and the head gathered."""
        if isinstance(self.model, FSDPModule):
            self.model.reshard()

    def _whole(self, dtype: torch.dtype, parameter: Tensor) -> Tensor:
        if quantization.is_packed(parameter):
            return quantization.unpacked(parameter, self.dtype).to(dtype)
        tensor = parameter.detach().to(self.world.device, dtype)
        return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor

    def full_weights(self, dtype: torch.dtype) -> Iterator[tuple[str, Tensor]]:
        """One whole tensor at a time, with any adapters merged. All ranks must take them all."""
        transposed = quantization.transposed_weights(self.model)
        for name, tensor in lora.merged_weights(self.model, functools.partial(self._whole, dtype)):
            yield name, tensor.T if name in transposed else tensor
            del tensor  # before the next is made

    def skeleton(self) -> Any:
        """The architecture as transformers builds it: plain, in the files' dtype, and with no values."""
        config = copy.deepcopy(self._config)
        vars(config).pop("quantization_config", None)
        with torch.device("meta"):
            return loader_of(config).from_config(config)

    def stored_weights(self, dtype: torch.dtype) -> Iterator[tuple[str, Tensor]]:
        """Likewise, but as the architecture's files hold them, which is how vLLM knows them."""
        return as_stored(self.skeleton(), self.full_weights(dtype))

    def trained_weights(self, dtype: torch.dtype) -> Iterator[tuple[str, Tensor]]:
        """Likewise, but only what is not frozen: with LoRA, the adapters."""
        return ((name, self._whole(dtype, p)) for name, p in self.trained.items())
