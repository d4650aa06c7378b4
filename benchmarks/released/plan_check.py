"""The plan's training peak beside the measured one, for small models on CPU ranks.

Run `python -m benchmarks.released.plan_check`, under torchrun for the sharded formulas.
"""

import ctypes
import tempfile

from transformers import Qwen3Config, Qwen3ForCausalLM

from lambertloss.memory import peak_memory, reset_peak_memory
from lambertloss.tools.plan import GIB, make_plan
from lambertloss.tools.toy import tiny_model
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.output.metrics import Stopwatch
from lambertloss.trainer.rollouts import Group
from lambertloss.trainer.step import make_optimizer, train_step
from lambertloss.trainer.world import World, join_world

M_MMAP_THRESHOLD = -3
# Hidden size, layers, vocabulary, completion length, activation checkpointing, LoRA rank.
CASES = [(*sizes, rank) for rank in (0, 16) for sizes in ((256, 12, 8192, 512, False), (512, 8, 32_768, 128, True))]


def measure(
    world: World, hidden_size: int, layers: int, vocab: int, length: int, checkpointing: bool, rank: int
) -> tuple[int, int]:
    sizes = {"hidden_size": hidden_size, "intermediate_size": 3 * hidden_size, "num_hidden_layers": layers}
    config = Qwen3Config(
        vocab_size=vocab, num_attention_heads=hidden_size // 64, num_key_value_heads=2, head_dim=64, **sizes
    )
    with tempfile.TemporaryDirectory() as own_folder:
        folder = world.gather(own_folder)[0]
        world.on_first(lambda: Qwen3ForCausalLM(config).save_pretrained(folder))
        world.on_first(lambda: tiny_model()[1].save_pretrained(folder))
        lengths = {"max_prompt_tokens": 32, "max_new_tokens": length, "micro_batch_tokens": 2 * (length + 32)}
        settings = {
            "activation_checkpointing": checkpointing,
            "lora_rank": rank,
            "prompts_per_step": world.size,
            "compute_dtype": "float32",
            "sampler": "vllm-server",  # so that no sampler's copy is counted
        }
        recipe = Recipe.model_validate({"model": folder, **lengths, **settings})
        planned = make_plan(recipe, world.size, 80 * GIB, device="cpu").phases["training"]
        group = Group(1, 0, 0, [5] * 32, [[7] * length] * 4, [[-9.0] * length] * 4, [1, 0, 0, 1], 0, 0, 0.0)
        before = reset_peak_memory(world.device)
        policy = Policy(recipe, world)
        for weight in policy.model.parameters():
            weight.sum()  # frozen weights stay memory-mapped, and a row that is never read would not be resident
        optimizer = make_optimizer(policy)
        for _ in range(2):  # the second step has the optimiser's state
            reset_peak_memory(world.device)
            train_step(policy, optimizer, [group], Stopwatch())
        return planned, peak_memory(world.device) - before


def main() -> None:
    # Freed tensors go straight back to the system, so that resident memory counts what a GPU's allocator would.
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 1 << 16)
    with join_world() as world:
        measure(world, 128, 1, 64, 8, True, 0)  # loads the libraries
        measure(world, 128, 1, 64, 8, True, 4)
        for case in CASES:
            planned, measured = measure(world, *case)
            if world.rank == 0:
                figures = f"planned {planned >> 20} MiB, measured {measured >> 20} MiB ({planned / measured - 1:+.0%})"
                print(f"{world.size} ranks, {case}: {figures}", flush=True)


if __name__ == "__main__":
    main()
