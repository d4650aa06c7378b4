"""Each phase's bytes: traced activations, and counted weights, optimiser state, caches and FSDP's buffers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import torch

from lambertloss.kernels.divergence.forward_pass import CHUNK_BYTES as DIVERGENCE_CHUNK_BYTES
from lambertloss.kernels.gather_ops import PIECE
from lambertloss.kernels.interface import row_slots
from lambertloss.kernels.native import CHUNK, CHUNK_BYTES
from lambertloss.sampling.vllm_setup import longest_sequence
from lambertloss.sampling.weight_files import FILE_BYTES
from lambertloss.tools.plan.activations import fullest_pass, kept_tokens, traced_peak
from lambertloss.tools.plan.second_models import SecondModel, measure
from lambertloss.tools.plan.sizes import QWEN3_SIZES, config_of, count, empty_model
from lambertloss.trainer import conditions
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.attention import PACKED_SDPA
from lambertloss.trainer.model.model_files import resolve
from lambertloss.trainer.model.packing import Pair, pack
from lambertloss.trainer.model.policy import compute_dtype, needs_fsdp
from lambertloss.trainer.model.quantization import BYTES_A_WEIGHT, check_quantization, held_format

T = TypeVar("T")
GIB = 2**30
KERNEL_SCRATCH = 256 << 20
SORTED_ID_BYTES = 32  # an id, its token and its factor, before and after; and their order
VLLM_WORKSPACE = 2 * GIB  # its activations and graphs
UNFUSED = "training without the fused head"


def reserve_of(gpu_bytes: int) -> int:
    """For what torch does not count. 2 GiB: the CUDA context, NCCL and a sleeping vLLM. 2.5%: fragmentation."""
    return 2 * GIB + gpu_bytes // 40


RESERVE = reserve_of(80 * GIB)


@dataclass(frozen=True)
class Machine:
    gpus: int
    gpu_bytes: int
    device: str = "cuda"  # on "cpu", ranks stand for GPUs and nothing can leave their memory
    known: dict[Any, Any] = field(default_factory=dict)  # models and traces, for recipes that differ in other keys


class Footprint:
    """Of one recipe on one machine, in bytes a GPU. The recipe is resolved, and `config` is its model's."""

    def __init__(self, recipe: Recipe, config: Any, machine: Machine) -> None:
        check_quantization(recipe, config, trainable=True)
        self.recipe, self.config, self.machine = recipe, config, machine
        self.on_gpu, self.dtype = machine.device == "cuda", compute_dtype(recipe, machine.device)
        self.model = self._once(("model", recipe.lora_rank), lambda: empty_model(recipe, config, self.dtype))
        self.counts = counts = count(self.model)
        self.sharded = needs_fsdp(recipe, machine.gpus, torch.float32, self.dtype)

        length = longest_sequence(recipe, config)
        completion = min(recipe.max_new_tokens, length - 1)
        self.longest = Pair([0] * (length - completion), [0] * completion)
        self.pairs, self.is_one_pass = fullest_pass(recipe, machine.gpus, length - completion, completion)
        if self.model.config._attn_implementation != PACKED_SDPA:
            self.pairs, self.is_one_pass = [self.longest], False
        self.pass_tokens = pack(self.pairs, torch.device("cpu"))[0]["input_ids"].numel()
        self.batch = -(-recipe.prompts_per_step // machine.gpus) * recipe.group_size

        size, held = self.dtype.itemsize, held_format(recipe, config)
        packed = 0 if held == "none" else counts.linear
        packed_bytes, plain_bytes = (
            int(packed * BYTES_A_WEIGHT.get(held, 0)),
            size * (counts.total - counts.trained - packed),
        )
        self.whole_model = packed_bytes + plain_bytes + size * counts.trained  # as a sampler holds it
        self.unpacking = size * counts.largest_linear if packed else 0
        self.layer = size * counts.layer * (counts.total - counts.root - packed) // max(counts.total - counts.root, 1)
        is_offloaded = recipe.cpu_offload and self.on_gpu
        self.shard = 0 if is_offloaded else 4 * counts.trained // machine.gpus  # one float32 copy of what is trained
        self.frozen = 0 if is_offloaded else packed_bytes + plain_bytes // machine.gpus
        self.resting = self.frozen + 3 * self.shard  # with master weights and AdamW's two moments
        self.teacher = self._second_model(recipe.teacher) if recipe.teacher else None
        self.second_models = [self.teacher] if self.teacher else []
        if recipe.kl_weight and recipe.lora_rank:
            self.resting += self.shard  # the first adapters
        elif recipe.kl_weight:
            self.second_models.append(self._second_model(recipe.model))
        self.are_others_sharded = needs_fsdp(recipe, machine.gpus, self.dtype, self.dtype)
        if not is_offloaded:
            self.resting += sum(model.packed + model.plain // machine.gpus for model in self.second_models)
        has_copy = recipe.sampler == "vllm" or (recipe.sampler == "transformers" and self.sharded)
        self.sampler_weights = self.whole_model if has_copy else 0

    def _once(self, key: Any, compute: Callable[[], T]) -> T:
        if key not in self.machine.known:
            self.machine.known[key] = compute()
        return self.machine.known[key]

    def _second_model(self, name: str) -> SecondModel:
        key = ("second", name, self.pass_tokens, len(self.pairs))
        return self._once(key, lambda: measure(self.recipe, name, self.dtype, self.pairs))

    def _second_pass(self) -> int:
        """The largest forward pass of another model. It is over before the trained model's begins."""
        return max((m.activations + m.gathered * self.are_others_sharded for m in self.second_models), default=0)

    def _from_teacher(self, tokens: int) -> int:
        """Its hidden states, as they come and in the student's order; and its head, whole."""
        if self.teacher is None:
            return 0
        return 2 * tokens * self.teacher.hidden_a_token + self.teacher.head * self.are_others_sharded

    def _head_scratch(self, *, backward: bool) -> int:
        recipe, text = self.recipe, self.config.get_text_config()
        tokens, held = sum(len(pair.completion) for pair in self.pairs), 0
        if kept := kept_tokens(recipe, self.config):
            return self._sets_scratch(tokens, kept) if backward and self.on_gpu and not recipe.lora_rank else 0
        if backward and conditions.EXACT_HEAD.holds(recipe):
            held = min(int(recipe.hold_mib * 2**20), self.dtype.itemsize * tokens * text.vocab_size)
        scratch = self._kernel_scratch(tokens, backward=backward)
        if self.teacher:
            chunk = tokens if self.on_gpu else min(tokens, CHUNK)
            scratch = max(scratch, min(DIVERGENCE_CHUNK_BYTES, 8 * chunk * text.vocab_size))
        return held + scratch + self._from_teacher(tokens)

    def _sets_scratch(self, tokens: int, kept: int) -> int:
        """The trace sees the kept sets. It does not see a GPU sum dW's long lists in pieces, and sort them again."""
        pieces = 4 * self.config.get_text_config().hidden_size * (tokens + tokens * kept // PIECE)
        return pieces + SORTED_ID_BYTES * tokens * kept

    def _kernel_scratch(self, tokens: int, *, backward: bool) -> int:
        recipe, text = self.recipe, self.config.get_text_config()
        if not self.on_gpu:  # a chunk's logits are held only for the two speed options
            is_plain = recipe.gradient == recipe.logits == "exact"
            return 0 if is_plain else min(CHUNK_BYTES, 4 * tokens * text.vocab_size)
        scratch = KERNEL_SCRATCH + 4 * tokens * text.hidden_size
        if backward and recipe.gradient != "exact":
            scratch += int(8 * tokens / recipe.eps)
            scratch += 0 if recipe.lora_rank else 12 * row_slots(tokens, text.vocab_size, "triton") * text.vocab_size
        if recipe.logits != "exact":
            scratch += (tokens + text.vocab_size) * text.hidden_size  # both operands in 8 bits
        return min(scratch, 8 * tokens * text.vocab_size)

    def _traced(self, *, fused: bool = True, backward: bool = True) -> int:
        recipe = self.recipe
        key = (recipe.lora_rank, recipe.activation_checkpointing, self.pass_tokens, len(self.pairs), fused, backward)
        return self._once(key, lambda: traced_peak(self.model, recipe, self.pairs, fused=fused, backward=backward))

    def _activations(self, *, fused: bool = True, backward: bool = True) -> int:
        scratch = self._head_scratch(backward=backward) if fused else 0
        if self.teacher and not fused:  # its logprobs, in float32
            scratch = 4 * sum(len(pair.completion) for pair in self.pairs) * self.config.get_text_config().vocab_size
        return self._traced(fused=fused, backward=backward) + scratch + self.unpacking

    def _gathering(self, activations: int, *, layers: int) -> int:
        """With FSDP's buffers: the embeddings and head, at first twice; and some layers."""
        root = self.dtype.itemsize * self.counts.root
        return root + max(layers * self.layer + activations, root) if self.sharded else activations

    def scoring(self) -> int:
        # A layer, the buffer that it came in, and the next one's.
        return self.resting + max(self._gathering(self._activations(backward=False), layers=3), self._second_pass())

    def training(self, *, fused: bool = True) -> int:
        gradients = 0 if self.is_one_pass else self.shard
        return max(self._own_training(fused=fused), self.resting + gradients + self._second_pass())

    def _own_training(self, *, fused: bool) -> int:
        activations, size = self._activations(fused=fused), self.dtype.itemsize
        if not self.sharded and self.is_one_pass:  # the layers' gradients appear only as the activations go
            return self.resting + max(activations, self.shard)
        if not self.sharded or self.recipe.lora_rank:
            return self.resting + self.shard + self._gathering(activations, layers=2)
        # In flight: a layer and the next, the last one's gradient in float32, and on several ranks two buffers more.
        root, layer, gpus = self.counts.root, self.counts.layer, self.machine.gpus
        passing = size * (root + (2 if gpus == 1 else 4) * layer) + 4 * layer + activations
        # At the end, the embeddings' and head's gradient is widened, and then reduced. gloo copies it for that.
        reducing = 4 * root + 4 * root // gpus + (4 * root if gpus > 1 and not self.on_gpu else 0)
        return self.resting + self.shard + max(passing, (size + 4) * root, reducing)

    @property
    def beside_sampler(self) -> int:
        """What the trainer leaves on the GPU meanwhile."""
        recipe, parked = self.recipe, 0
        if recipe.offload_optimizer and conditions.SHARED_GPU.holds(recipe):
            parked += 2 * self.shard
        if recipe.offload_weights and conditions.TWO_BASES.holds(recipe):
            parked += self.frozen
        return self.resting - parked * self.on_gpu

    @property
    def drawn(self) -> int:
        """Sequences that a rank draws at a time."""
        if self.recipe.sampler == "vllm-server":
            return 0
        return self.batch * (self.recipe.lag if self.recipe.lag_schedule == "window" and self.recipe.lag else 1)

    @functools.cached_property
    def cached_tokens(self) -> int:
        recipe = self.recipe
        if recipe.sampler == "transformers":
            return min(recipe.sampler_batch, self.batch * (recipe.lag + 1)) * self.longest.length
        if recipe.sampler == "vllm-server" or not self.on_gpu:  # on a CPU, VLLM_CPU_KVCACHE_SPACE decides
            return 0
        room = int(recipe.vllm_memory * self.machine.gpu_bytes) - self.whole_model - VLLM_WORKSPACE
        return room // (self.dtype.itemsize * self.counts.cached_per_token)

    def sampling(self) -> int:
        recipe, per_token = self.recipe, self.dtype.itemsize * self.counts.cached_per_token
        own = self.sampler_weights
        if recipe.sampler == "vllm" and self.on_gpu:
            own += VLLM_WORKSPACE + per_token * max(self.cached_tokens, self.longest.length)
        elif recipe.sampler == "transformers":
            # It reads each prompt once, and then holds four float32 copies of a token's logits.
            sequences = self.cached_tokens // self.longest.length
            prompt_tokens = -(-sequences // recipe.group_size) * len(self.longest.prompt)
            reading = self._traced(backward=False) * prompt_tokens // self.pass_tokens
            decoding = per_token * self.cached_tokens + 16 * sequences * self.config.get_text_config().vocab_size
            own += self.unpacking + per_token * prompt_tokens + max(reading, decoding)
        return self.beside_sampler + own

    def sync(self) -> int:
        gathered = 2 * self.dtype.itemsize * self.counts.largest_trained * self.sharded
        return self.beside_sampler + self.sampler_weights + gathered

    def export(self) -> int:
        """A weight is gathered and merged on the GPU, and waits in host memory for the rest of its file."""
        recipe, counts = self.recipe, self.counts
        adapters = 4 * counts.trained * self.sharded if recipe.lora_rank else 0
        if recipe.export == "adapter":
            return self.resting + adapters
        size = (self.config.dtype or torch.float32).itemsize if recipe.export == "base" else 4
        is_held_so = not self.sharded and size == (self.dtype.itemsize if recipe.lora_rank else 4)
        largest = 0 if is_held_so else size * counts.largest
        in_file = 0 if self.on_gpu else min(FILE_BYTES, size * (counts.linear if is_held_so else counts.total))
        return self.resting + max(adapters, largest, in_file + (8 + size) * counts.largest_linear)

    def phases(self) -> dict[str, int]:
        staying = 0 if self.on_gpu else self.sampler_weights
        return {
            "sampling": self.sampling(),
            "sync": self.sync(),
            "scoring": self.scoring() + staying,
            "training": self.training() + staying,
            "export": self.export() + staying,
        }

    @property
    def has_cache_for_one(self) -> bool:
        """vLLM does not start without."""
        return self.recipe.sampler != "vllm" or not self.on_gpu or self.cached_tokens >= self.longest.length


class Plan(NamedTuple):
    parameters: int
    micro_batch_tokens: int
    cached_tokens: int  # that the sampler has room for
    phases: dict[str, int]  # bytes


class WorkedPlan(Plan):
    """With what it was worked out from. It still unpacks as the four."""

    footprint: Footprint


def make_plan(recipe: Recipe, gpus: int, gpu_bytes: int, *, device: str = "cuda") -> Plan:
    if recipe.model not in QWEN3_SIZES:
        recipe, _ = resolve(recipe)
    footprint = Footprint(recipe, config_of(recipe.model), Machine(gpus, gpu_bytes, device))
    phases = footprint.phases() | {UNFUSED: footprint.training(fused=False)}
    plan = WorkedPlan(footprint.counts.total, footprint.pass_tokens, max(footprint.cached_tokens, 0), phases)
    plan.footprint = footprint
    return plan
