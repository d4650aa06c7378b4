"""One `vllm serve` process, over HTTP: checking it, giving it weights, and reading its replies."""

import contextlib
import http.client
import json
import logging
import math
import os
import re
import time
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any, NamedTuple

from transformers import AutoConfig

from lambertloss.errors import WarnOnce
from lambertloss.sampling.endings import Endings
from lambertloss.sampling.interface import Completion, Request, SampledPolicy, SamplerError, options_of
from lambertloss.sampling.truncation import as_support, for_training
from lambertloss.sampling.vllm_setup import CPU_EXTENSION, is_bitsandbytes, longest_sequence
from lambertloss.sampling.vllm_truncation import mask_obstacle, sampling_settings, top_logprobs

log = logging.getLogger(__name__)
GENERATE = "/inference/v1/generate"
PLACEHOLDER = -9999  # what vLLM sends for a logprob that is NaN, -inf or missing
SHAPE = ("model_type", "vocab_size", "hidden_size", "num_hidden_layers", "intermediate_size", "tie_word_embeddings")
RESTART = "start it with `lambertloss serve RECIPE`"
# Seconds. Only drawing and reading weights may take long: a hung engine shows on the other routes at once.
_CONTROL_SECONDS, _PROBE_SECONDS, _READING_SECONDS = 30, 120, 600
_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class ServerFault(Exception):
    """It may pass. `status` is HTTP's, if there was one."""

    def __init__(self, cause: str, status: int = 0) -> None:
        super().__init__(cause)
        self.status = status


class ProbeFault(ServerFault):
    """The server's logprobs of the probe are not the trainer's."""


class Deadline:
    """For the next completion from any server. No request and no pause outlasts it."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds = seconds
        self.renew()

    def renew(self) -> None:
        self.end = time.monotonic() + self.seconds

    def left(self) -> float:
        return max(0.0, self.end - time.monotonic())


class Version(NamedTuple):
    folder: Path  # its name is the version's, and no other run's
    probe: list[int]
    logprobs: list[float]  # the trainer's, of the probe


class ServerClient:
    def __init__(self, url: str, policy: SampledPolicy) -> None:
        self.url, self.recipe, self.stop_ids = url.rstrip("/").removesuffix("/v1"), options_of(policy), policy.stop_ids
        self.config = policy.model.config
        self.lora = bool(policy.adapter_config)
        self.narrow = policy.dtype.itemsize < 4
        self.adapter, self.repacks = "", False
        self._endings = Endings(policy)
        self._vocabulary, self._has_mask = self.config.get_text_config().vocab_size, False
        self.deadline = Deadline()
        self.probe_gaps: dict[str, float] = {}  # of the probe, by version
        self._warn_once = WarnOnce(log)

    def call(self, route: str, body: Any = None, seconds: float = math.inf) -> Any:
        """A GET if there is no body."""
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + route, data, {"Content-Type": "application/json"})
        if key := os.environ.get("VLLM_API_KEY", "").strip():
            if not (key.isascii() and key.isprintable()):
                raise SamplerError("VLLM_API_KEY holds a character that HTTP cannot send; set it again")
            request.add_unredirected_header("Authorization", f"Bearer {key}")
        seconds = min(seconds, self.recipe.sampler_seconds, max(self.deadline.left(), 1))
        try:
            with _opener.open(request, timeout=seconds) as reply:
                text = reply.read()
                return json.loads(text) if "json" in reply.headers.get("Content-Type", "") else None
        except urllib.error.HTTPError as error:
            with error:
                said = error.read(4096).decode(errors="replace")
            if error.code == 401:
                cause = "refuses the key in VLLM_API_KEY" if key else "asks for a key"
                raise SamplerError(
                    f"the server at {self.url} {cause} (401); set VLLM_API_KEY to its --api-key"
                ) from None
            said = said.replace(key, "***") if key else said
            raise ServerFault(f"{route} answered {error.code} ({said[:300]})", error.code) from None
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise ServerFault(f"{route} gave no answer ({getattr(error, 'reason', error)})") from None

    def _control(self, route: str, body: Any = None) -> Any:
        return self.call(route, body, seconds=_CONTROL_SECONDS)

    def is_up(self) -> bool:
        try:
            self.call("/health", seconds=5)
        except ServerFault as fault:
            return 0 < fault.status < 500
        return True

    def _warn_of_gap(self, cause: str, *values: object) -> None:
        remedy = "A sum over a sequence turns that gap into a shift of its advantage; watch probe_gap"
        self._warn_once(f"the server at %s {cause}. {remedy}", self.url, *values)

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
            self._control(GENERATE, {"token_ids": [0], "sampling_params": {"top_k": 1, "logit_bias": {2**31 - 1: 1}}})
        except ServerFault as fault:
            if not (size := re.search(r"Vocabulary size: (\d+)", str(fault))):
                raise
            if int(size.group(1)) != self._vocabulary:
                return f"its vocabulary has {size.group(1)} tokens and not {self._vocabulary}"
        return None

    def _cannot_replay(self, model: dict[str, Any]) -> str | None:
        self._has_mask = bool(model.get("return_sampling_mask"))
        truncation = for_training(self.recipe.top_k, self.recipe.top_p)
        if self._has_mask and not (truncation.is_on or self.recipe.eval_top_k):
            return "it has --return-sampling-mask, so without a top_k it would send the whole vocabulary for each token"
        if self._has_mask:
            obstacle = mask_obstacle(self.recipe)
            return f"it has --return-sampling-mask, and {obstacle}" if obstacle else None
        needed = top_logprobs(truncation, self._vocabulary)
        if needed and 0 <= model["max_logprobs"] < needed:
            return f"for top_k and top_p it needs --return-sampling-mask, or on a CPU --max-logprobs {needed}"
        return None

    def _obstacle(self) -> str | None:
        settings = self.call("/server_info?config_format=json", seconds=_PROBE_SECONDS)["vllm_config"]
        model, adapters = settings["model_config"], settings["lora_config"]
        self.narrow |= "32" not in str(model["dtype"])
        self.repacks = settings["parallel_config"]["worker_extension_cls"] == CPU_EXTENSION
        method = model.get("quantization")
        if is_bitsandbytes(self.config):
            self.narrow = True  # vLLM multiplies such weights in bfloat16
            if method != "bitsandbytes":
                return "its base is not quantised as the trainer's is"
        elif method:
            self._warn_of_gap("has quantised weights (%s), so its logprobs are not the trainer's", method)
        if re.search("fp[48]|int[48]|quant", kind := str(settings.get("cache_config", {}).get("cache_dtype"))):
            self._warn_of_gap("has a quantised cache (%s), so its logprobs are not the trainer's", kind)
        if other := self._other_model(model["served_model_name"]) or self._cannot_replay(model):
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
                self._control(route)  # a GET changes nothing: a route that is there answers 405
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
        self._abort_requests()  # whatever still runs is a request that we gave up on
        if self.lora:
            self._control("/resume", {})
            # Not `load_inplace`: vLLM would then read the adapter from its folder again for every token.
            self.unload_adapter()
            self.adapter = name  # already, in case it loads and the reply is lost
            adapter = {"lora_name": name, "lora_path": str(version.folder)}
            self.call("/v1/load_lora_adapter", adapter, seconds=_PROBE_SECONDS)
        else:
            self._control("/update_weight_version", {"new_version": "loading"})
            # A reload only logs what it missed. After this, that is zeros, which the probe cannot overlook.
            self._control("/weight_checker", {"action": "reset"})
            reload = {"method": "reload_weights", "kwargs": {"weights_path": str(version.folder)}}
            self.call("/collective_rpc", reload, seconds=_READING_SECONDS)
            if self.repacks:
                self._control("/collective_rpc", {"method": "repack_tied_head"})
            self._control("/update_weight_version", {"new_version": name})
            self._control("/resume", {})
        self._prove(version)

    def _abort_requests(self, seconds: float = _CONTROL_SECONDS) -> None:
        """It leaves the server paused."""
        self.call("/pause?mode=abort&clear_cache=true", {}, seconds=seconds)

    def unload_adapter(self) -> None:
        try:
            if self.adapter:
                self.call("/v1/unload_lora_adapter", {"lora_name": self.adapter}, seconds=10)
        except ServerFault as fault:
            if fault.status != 404:  # a server that has restarted has none
                return
        self.adapter = ""

    def release(self) -> None:
        """Leaves no request that could still need our folder."""
        with contextlib.suppress(ServerFault, SamplerError):
            self._abort_requests(seconds=10)
            self.call("/resume", {}, seconds=10)
            self.unload_adapter()

    def _ask(self, version: Version, prompt: list[int], seconds: float = math.inf, **settings: Any) -> dict[str, Any]:
        name = version.folder.name
        untruncated = {"top_p": 1.0, "min_p": 0.0, "repetition_penalty": 1.0, "detokenize": False}
        body = {"token_ids": prompt, "cache_salt": name, "sampling_params": untruncated | settings}
        reply = self.call(GENERATE, body | ({"model": name} if self.lora else {}), seconds)
        # An adapter is asked for by name, and a server that lacks it says so.
        if not self.lora and (held := {span["version"] for span in reply["choices"][0]["weight_versions"]}) != {name}:
            raise ServerFault(f"it answered with the weights {sorted(held)} and not {name}, as after a restart")
        return reply

    def _prove(self, version: Version) -> None:
        settings: dict[str, Any] = {"max_tokens": 1, "temperature": 1.0, "top_k": 1, "prompt_logprobs": 0}
        reply = self._ask(version, version.probe, _PROBE_SECONDS, **settings)
        scored = zip(version.probe[1:], reply["prompt_logprobs"][1:], version.logprobs, strict=True)
        gap = sum(abs(theirs[str(token)]["logprob"] - ours) for token, theirs, ours in scored) / len(version.logprobs)
        if not gap <= (0.2 if self.narrow else 1e-3):
            evidence = f"its logprobs are {gap:.2g} a token from the trainer's"
            raise ProbeFault(f"it does not hold the weights of {version.folder}: {evidence}")
        if gap > 0.05:
            self._warn_of_gap("is %.2g a token from the trainer on the probe, which is much for 16 bits", gap)
        self.probe_gaps[version.folder.name] = gap

    def _support(self, choice: dict[str, Any]) -> bytes:
        if self._has_mask:
            sets = choice["sampling_mask"]
        else:
            tops = (entry["top_logprobs"] for entry in choice["logprobs"]["content"])
            sets = [[one["token_id"] for one in top if one["logprob"] > PLACEHOLDER] for top in tops]
        if not all(token in ids for token, ids in zip(choice["token_ids"], sets, strict=True)):
            raise ServerFault("a reply's tokens are not in its kept sets")
        return as_support(sets)

    def complete(self, version: Version, request: Request, max_new_tokens: int, temperature: float) -> Completion:
        room = self._endings.room_of(request, max_new_tokens)
        room = min(room, longest_sequence(self.recipe, self.config) - len(request.prompt))
        settings = sampling_settings(request.truncation, temperature, self._vocabulary, self._has_mask)
        settings |= {"max_tokens": room, "seed": request.seed, **self._endings.vllm_settings()}
        choice = self._ask(version, request.prompt, **settings)["choices"][0]
        tokens, scored = choice["token_ids"], choice["logprobs"]["content"]
        if not tokens or [entry["token_id"] for entry in scored] != tokens:
            raise ServerFault("a reply's tokens and logprobs do not match")
        support = self._support(choice) if request.truncation.is_replayed else b""
        whole = Completion(tokens, [entry["logprob"] for entry in scored], support=support)
        completion = self._endings.trim(request.prompt, whole)
        if len(tokens) > room or (
            len(tokens) < room and not self._endings.has_ended(request.prompt, completion.tokens)
        ):
            raise ServerFault(f"a reply is missing tokens: it ends with no stop token ({choice['finish_reason']})")
        if not all(PLACEHOLDER < entry["logprob"] < 1e-3 for entry in scored):
            raise ServerFault("a reply has placeholder logprobs, so the model's logits may be NaN")
        return completion
