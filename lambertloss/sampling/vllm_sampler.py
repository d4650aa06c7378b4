"""vLLM inside the trainer's process: one replica a rank, asleep while the trainer works."""

import itertools
import math
import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lambertloss.errors import UserError
from lambertloss.sampling import vllm_setup
from lambertloss.sampling.endings import Endings
from lambertloss.sampling.interface import Completion, Ranks, Request, SampledPolicy, options_of, refuse_missing
from lambertloss.sampling.truncation import as_support
from lambertloss.sampling.vllm_truncation import sampling_settings
from lambertloss.sampling.weight_files import write_weights

_adapter_ids = itertools.count(1)


class _Engine:
    """Kept from run to run: on a GPU a process can have only one, and dropping one ends the process group."""

    def __init__(self, options: dict[str, Any], seed: int) -> None:
        import vllm

        threads = torch.get_num_threads()
        torch.cuda.empty_cache()
        self.options, self.llm, self.asleep = options, vllm.LLM(**options, seed=seed), False
        if torch.get_num_threads() != threads:  # its GPU worker leaves one, and an offloaded optimiser needs them all
            torch.set_num_threads(threads)

    def wake(self, *parts: str) -> None:
        if self.asleep:
            torch.cuda.empty_cache()
            self.llm.wake_up(list(parts))
            self.asleep = "kv_cache" not in parts

    def shut_down(self) -> None:
        self.wake("weights", "kv_cache")  # it frees its memory, which must be there to free
        self.llm.llm_engine.engine_core.shutdown()
        _engines.remove(self)


_engines: list[_Engine] = []


def _engine_for(options: dict[str, Any], seed: int, world: Ranks) -> _Engine:
    if engine := next((engine for engine in _engines if engine.options == options), None):
        return engine
    if _engines and world.device.type == "cuda":
        changed = [key for key in options | _engines[0].options if options.get(key) != _engines[0].options.get(key)]
        raise UserError(
            f"this run needs a vLLM engine with another {', '.join(changed)}, and a process can have only one; "
            "run the command again: a sweep goes on where it stopped"
        )
    _engines.append(engine := _Engine(options, seed))
    world.at_exit.append(engine.shut_down)
    return engine


class VllmSampler:
    def __init__(self, policy: SampledPolicy) -> None:
        recipe, self.on_gpu = options_of(policy), policy.world.device.type == "cuda"
        vllm_setup.require_vllm()
        os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"  # tensors pass by reference, and a crash ends the run
        for key, value in {"VLLM_LOGGING_LEVEL": "WARNING", **vllm_setup.default_environment(self.on_gpu)}.items():
            os.environ.setdefault(key, value)
        import vllm

        self.vllm, self.stop_ids, self.adapter_config = vllm, policy.stop_ids, policy.adapter_config
        self.adapter: Any = None
        self.adapter_folder: tempfile.TemporaryDirectory[str] | None = None
        options = vllm_setup.engine_options(recipe, policy.model.config, policy.dtype, self.on_gpu)
        self._endings = Endings(policy)
        options["skip_tokenizer_init"] = not self._endings.texts  # only ids travel
        options["use_tqdm_on_load"] = False
        options["distributed_executor_backend"] = "external_launcher" if policy.world.size > 1 else "uni"
        if self.on_gpu:
            options |= {"enable_sleep_mode": True, "gpu_memory_utilization": recipe.vllm_memory}
        self._has_mask = bool(options.get("return_sampling_mask"))
        self._config = policy.model.config
        self.shared = _engine_for(options, recipe.seed, policy.world)
        self.engine = self.shared.llm
        self.sleep()

    def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> None:
        self.shared.wake("weights")
        (self._load_adapter if self.adapter_config else self._load_model)(weights)
        self.shared.wake("kv_cache")
        if not self.engine.reset_prefix_cache():
            raise RuntimeError("vLLM kept its prefix cache, which holds the old weights' keys and values")

    def _load_adapter(self, weights: Iterable[tuple[str, Tensor]]) -> None:
        """Not merged: in bfloat16 that would round most of an adapter away. vLLM drops the last one by itself."""
        from vllm.lora.request import LoRARequest

        self.close()
        self.adapter_folder, number = tempfile.TemporaryDirectory(), next(_adapter_ids)
        write_weights(folder := Path(self.adapter_folder.name, "adapter"), weights, self.adapter_config)
        self.adapter = LoRARequest(f"adapter-{number}", number, str(folder))

    def _load_model(self, weights: Iterable[tuple[str, Tensor]]) -> None:
        # vLLM only logs what did not load, so listen to its model's own answer.
        (model,) = self.engine.apply_model(lambda model: model)
        missing, load = {name for name, _ in model.named_parameters()}, model.load_weights

        def load_and_note(weights: Any) -> set[str]:
            loaded = load(weights)
            missing.difference_update(loaded or ())
            return loaded

        model.load_weights = load_and_note
        try:
            self.engine.collective_rpc("reload_weights", kwargs={"weights_iterator": weights})
        finally:
            del model.load_weights
        refuse_missing("vLLM", missing)
        vllm_setup.repack_cpu_weights(model)

    def _parameters(self, request: Request, max_new_tokens: int, temperature: float) -> Any:
        vocabulary = self._config.get_text_config().vocab_size
        return self.vllm.SamplingParams(
            seed=request.seed,
            max_tokens=self._endings.room_of(request, max_new_tokens),
            **sampling_settings(request.truncation, temperature, vocabulary, self._has_mask),
            **self._endings.vllm_settings(),
        )

    def _completion(self, request: Request, output: Any) -> Completion:
        tokens = list(output.token_ids)
        logprobs = [step[token].logprob for token, step in zip(tokens, output.logprobs, strict=True)]
        completion = Completion(tokens, logprobs)
        if request.truncation.is_replayed:
            finite = ([token for token in step if step[token].logprob > -math.inf] for step in output.logprobs)
            completion.support = as_support(output.sampling_mask.token_ids if self._has_mask else finite)
        return self._endings.trim(request.prompt, completion)

    def generate(self, requests: Sequence[Request], *, max_new_tokens: int, temperature: float) -> list[Completion]:
        results = self.engine.generate(
            [{"prompt_token_ids": request.prompt} for request in requests],
            [self._parameters(request, max_new_tokens, temperature) for request in requests],
            use_tqdm=False,
            lora_request=self.adapter,
        )
        return [self._completion(request, result.outputs[0]) for request, result in zip(requests, results, strict=True)]

    def sleep(self) -> None:
        if self.on_gpu and not self.shared.asleep:
            # A frozen base waits in host memory. Other weights are discarded: every wake-up comes with new ones.
            self.engine.sleep(level=1 if self.adapter_config else 2)
            self.shared.asleep = True

    def close(self) -> None:
        if self.adapter_folder:
            self.adapter_folder.cleanup()
