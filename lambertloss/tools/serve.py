"""The command line of a stock vLLM server that suits a recipe."""

import logging
import os
import sys
import urllib.parse

import torch
from transformers import AutoConfig

from lambertloss.errors import UserError
from lambertloss.sampling import vllm_setup
from lambertloss.trainer.config import Recipe, flag
from lambertloss.trainer.model.loading import load_pretrained
from lambertloss.trainer.model.model_files import resolve
from lambertloss.trainer.model.policy import compute_dtype
from lambertloss.trainer.model.quantization import check_quantization

log = logging.getLogger(__name__)
LOOPBACK = ("127.0.0.1", "localhost", "::1")


def server_command(recipe: Recipe, host: str, port: int | None, extra: list[str]) -> tuple[list[str], dict[str, str]]:
    """And what to add to the environment."""
    vllm_setup.require_vllm()
    if any(word.startswith(("--ho", "--config")) for word in extra):
        raise UserError("give --host before the --, and no --config: it could open the server to the network unnoticed")
    if host not in LOOPBACK:
        log.warning(
            "vLLM's weight routes have no authentication, even with --api-key: anyone who reaches %s can replace the "
            "model and call its workers. Keep it on a private network",
            host or "this machine",
        )
    recipe, _ = resolve(recipe)
    on_gpu, urls = torch.cuda.is_available(), recipe.sampler_urls
    dtype = compute_dtype(recipe, "cuda" if on_gpu else "cpu")
    config = load_pretrained(AutoConfig, recipe.model)
    check_quantization(recipe.model_copy(update={"sampler": "vllm-server"}), config, trainable=True)
    options = vllm_setup.engine_options(recipe, config, dtype, on_gpu)
    options |= {"host": host, "port": port or (urls and urllib.parse.urlsplit(urls[0]).port) or 8000}
    options |= {"enable_scale_out": True, "disable_uvicorn_access_log": True}
    if not on_gpu:
        options |= {"worker_extension_cls": vllm_setup.CPU_EXTENSION, "distributed_executor_backend": "uni"}
    # What `vllm serve` runs. The CPU build's own command fails.
    command = [sys.executable, "-m", "vllm.entrypoints.launchers.api_server.entry"]
    for key, value in options.items():
        command += [flag(key if value else f"no_{key}")] if isinstance(value, bool) else [flag(key), str(value)]
    defaults = vllm_setup.default_environment(on_gpu)
    if host in LOOPBACK:
        defaults |= {"VLLM_HOST_IP": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    needed = {"VLLM_SERVER_DEV_MODE": "1"} | ({"VLLM_ALLOW_RUNTIME_LORA_UPDATING": "1"} if recipe.lora_rank else {})
    return command + extra, {key: value for key, value in defaults.items() if key not in os.environ} | needed


def without_keys(command: list[str]) -> list[str]:
    """For the log. vLLM's --api-key takes several values, and may be abbreviated or spelled with an underscore."""
    shown, is_key = [], False
    for word in command:
        name, equals, _ = word.partition("=")
        if word.startswith("--"):
            is_key = len(name) > 4 and "--api-key".startswith(name.replace("_", "-"))
            shown.append(f"{name}=***" if is_key and equals else word)
        else:
            shown.append("***" if is_key else word)
    return shown
