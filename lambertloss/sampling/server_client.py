"""One `vllm serve` process, over HTTP: checking it, giving it weights, and reading its replies."""

import http.client
import json
import math
import re
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any, NamedTuple

from transformers import AutoConfig

from lambertloss.sampling._endings import Endings
from lambertloss.sampling.interface import Completion, Request, SampledPolicy, SamplerError
from lambertloss.sampling.vllm_setup import CPU_EXTENSION, longest_sequence

GENERATE = "/inference/v1/generate"
PLACEHOLDER = -9999  # what vLLM sends for a logprob that is NaN, -inf or missing
SHAPE = ("model_type", "vocab_size", "hidden_size", "num_hidden_layers", "intermediate_size", "tie_word_embeddings")
RESTART = "start it with `lambertloss serve RECIPE`"
_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class ServerFault(Exception):
    """It may pass. `status` is HTTP's, if there was one."""

    def __init__(self, cause: str, status: int = 0) -> None:
        super().__init__(cause)
        self.status = status


class Version(NamedTuple):
    folder: Path  # its name is the version's, and no other run's
    probe: list[int]
    logprobs: list[float]  # the trainer's, of the probe


class ServerClient:
    def __init__(self, url: str, policy: SampledPolicy) -> None:
        self.url, self.recipe, self.stop_ids = url.rstrip("/").removesuffix("/v1"), policy.recipe, policy.stop_ids
        self.config, self.lora, self.narrow = (
            policy.model.config,
            bool(policy.adapter_config),
            policy.dtype.itemsize < 4,
        )
        self.adapter, self.repacks = "", False
        self._endings = Endings(policy)

    def call(self, route: str, body: Any = None, seconds: float = math.inf) -> Any:
        """A GET if there is no body."""
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + route, data, {"Content-Type": "application/json"})
        try:
            with _opener.open(request, timeout=min(seconds, self.recipe.sampler_seconds)) as reply:
                text = reply.read()
                return json.loads(text) if "json" in reply.headers.get("Content-Type", "") else None
        except urllib.error.HTTPError as error:
            cause = f"{route} answered {error.code} ({error.read(300).decode(errors='replace')})"
            raise ServerFault(cause, error.code) from None
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise ServerFault(f"{route} gave no answer ({getattr(error, 'reason', error)})") from None

    def _other_model(self, name: str) -> str | None:
        try:
            theirs = AutoConfig.from_pretrained(name, local_files_only=True, trust_remote_code=False)
        except (OSError, ValueError):  # a path on another machine
            alike = Path(name).name == Path(self.recipe.model).name
            return None if alike else f"it serves {name} and not {self.recipe.model} (or set its --served-model-name)"
        for key in SHAPE:
            if (value := getattr(theirs, key, None)) != (ours := getattr(self.config, key, None)):
                return f"it serves another model, {name}, whose {key} is {value} and not {ours}"
        return None

    def _other_vocabulary(self) -> str | None:
        """No route states the size, but the refusal of a token beyond it does."""
        try:
            self.call(GENERATE, {"token_ids": [0], "sampling_params": {"logit_bias": {2**31 - 1: 1}}}, seconds=30)
        except ServerFault as fault:
            if not (size := re.search(r"Vocabulary size: (\d+)", str(fault))):
                raise
            if int(size.group(1)) != (ours := self.config.get_text_config().vocab_size):
                return f"its vocabulary has {size.group(1)} tokens and not {ours}"
        return None

    def _obstacle(self) -> str | None:
        settings = self.call("/server_info?config_format=json", seconds=120)["vllm_config"]
        model, adapters = settings["model_config"], settings["lora_config"]
        self.narrow |= "32" not in str(model["dtype"])
        self.repacks = settings["parallel_config"]["worker_extension_cls"] == CPU_EXTENSION
        if other := self._other_model(model["served_model_name"]):
            return other
        if model["logprobs_mode"] != "processed_logprobs":
            return f"its logprobs mode is {model['logprobs_mode']}, and must be processed_logprobs"
        if model["max_model_len"] < (length := longest_sequence(self.recipe, self.config)):
            return f"its max_model_len is {model['max_model_len']}, and this recipe needs {length}"
        if self.lora and (adapters or {}).get("max_lora_rank", 0) < self.recipe.lora_rank:
            return f"it takes no LoRA adapter of rank {self.recipe.lora_rank}"
        needed = ("/v1/load_lora_adapter",) if self.lora else ("/pause", "/collective_rpc", "/weight_checker")
        for route in (GENERATE, *needed):
            try:
                self.call(route, seconds=30)  # a GET changes nothing: a route that is there answers 405
            except ServerFault as fault:
                if fault.status != 405:
                    raise
        return self._other_vocabulary()

    def check(self, passing: bool = False) -> None:
        """`passing`: a server that does not answer may still come back."""
        try:
            obstacle = self._obstacle()
        except ServerFault as fault:
            if passing:
                raise
            obstacle = f"a route is missing: {fault}" if fault.status == 404 else str(fault)
        except (KeyError, TypeError, ValueError) as error:
            obstacle = f"/server_info is not that of vLLM 0.32 ({error!r})"
        if obstacle:
            raise SamplerError(f"the server at {self.url} cannot be used: {obstacle}; {RESTART}")

    def load(self, version: Version) -> None:
        name = version.folder.name
        if self.lora:
            self.unload_adapter()
            self.call(
                "/v1/load_lora_adapter", {"lora_name": name, "lora_path": str(version.folder), "load_inplace": True}
            )
            self.adapter = name
        else:
            self.call("/pause?mode=abort&clear_cache=true", {})  # whatever still runs is a request that we gave up on
            self.call("/update_weight_version", {"new_version": "loading"})
            # A reload only logs what it missed. After this, that is zeros, which the probe cannot overlook.
            self.call("/weight_checker", {"action": "reset"})
            self.call("/collective_rpc", {"method": "reload_weights", "kwargs": {"weights_path": str(version.folder)}})
            if self.repacks:
                self.call("/collective_rpc", {"method": "repack_tied_head"})
            self.call("/update_weight_version", {"new_version": name})
        self.call("/resume", {})
        self._prove(version)

    def unload_adapter(self) -> None:
        try:
            if self.adapter:
                self.call("/v1/unload_lora_adapter", {"lora_name": self.adapter}, seconds=10)
        except ServerFault:
            pass  # a server that has restarted has none
        self.adapter = ""

    def _ask(self, version: Version, prompt: list[int], **settings: Any) -> dict[str, Any]:
        name = version.folder.name
        untruncated = {"top_k": 0, "top_p": 1.0, "min_p": 0.0, "repetition_penalty": 1.0, "detokenize": False}
        body = {"token_ids": prompt, "cache_salt": name, "sampling_params": untruncated | settings}
        reply = self.call(GENERATE, body | ({"model": name} if self.lora else {}))
        # An adapter is asked for by name, and a server that lacks it says so.
        if not self.lora and (held := {span["version"] for span in reply["choices"][0]["weight_versions"]}) != {name}:
            raise ServerFault(f"it answered with the weights {sorted(held)} and not {name}, as after a restart")
        return reply

    def _prove(self, version: Version) -> None:
        reply = self._ask(version, version.probe, max_tokens=1, temperature=1.0, prompt_logprobs=0)
        scored = zip(version.probe[1:], reply["prompt_logprobs"][1:], version.logprobs, strict=True)
        gap = sum(abs(theirs[str(token)]["logprob"] - ours) for token, theirs, ours in scored) / len(version.logprobs)
        if not gap <= (0.2 if self.narrow else 1e-3):
            raise SamplerError(
                f"the server at {self.url} does not hold the weights of {version.folder}: its logprobs are {gap:.2g} a "
                f"token from the trainer's. See its log for weights that did not load, and {RESTART}"
            )

    def complete(self, version: Version, request: Request, max_new_tokens: int, temperature: float) -> Completion:
        room = min(max_new_tokens, longest_sequence(self.recipe, self.config) - len(request.prompt))
        settings = {"max_tokens": room, "temperature": temperature, **self._endings.vllm_settings()}
        choice = self._ask(version, request.prompt, seed=request.seed, logprobs=0, **settings)["choices"][0]
        tokens, scored = choice["token_ids"], choice["logprobs"]["content"]
        if not tokens or [entry["token_id"] for entry in scored] != tokens:
            raise ServerFault("a reply's tokens and logprobs do not match")
        completion = self._endings.trim(request.prompt, Completion(tokens, [entry["logprob"] for entry in scored]))
        if len(tokens) > room or (
            len(tokens) < room and not self._endings.has_ended(request.prompt, completion.tokens)
        ):
            raise ServerFault(f"a reply is missing tokens: it ends with no stop token ({choice['finish_reason']})")
        if not all(PLACEHOLDER < entry["logprob"] < 1e-3 for entry in scored):
            raise ServerFault("a reply has placeholder logprobs, so the model's logits may be NaN")
        return completion
