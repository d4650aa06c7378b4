"""vLLM's routes over a tiny transformers model on loopback, with faults to order. tests/hosts has the real server."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

GENERATE = "/inference/v1/generate"


class Stub:
    """`fault(stub, choice)` may change a completion, or raise to drop the connection."""

    def __init__(self, folder, fault=None, **settings):
        self.folder, self.fault, self.lock, self.drawn, self.skipped = folder, fault, threading.Lock(), 0, set()
        self.key, self.cache_dtype, self.loads = "", "auto", 0
        self.restart()
        self.settings = {"dtype": "torch.float32", "logprobs_mode": "processed_logprobs", "max_model_len": 99}
        self.settings |= {"served_model_name": folder, "vocab": 16, **settings}
        self.routes = {GENERATE, "/pause", "/resume", "/collective_rpc", "/weight_checker", "/update_weight_version"}

    def restart(self):
        self.model, self.version = AutoModelForCausalLM.from_pretrained(self.folder), "default"

    def logprobs(self, tokens, temperature=1.0):
        return (self.model(torch.tensor([tokens])).logits[0] / temperature).log_softmax(-1)

    def generate(self, prompt, settings):
        tokens, content = [], []
        generator = torch.Generator().manual_seed(settings.get("seed", 0))
        while len(tokens) < settings["max_tokens"] and not set(tokens) & set(settings.get("stop_token_ids", ())):
            row = self.logprobs(prompt + tokens, settings["temperature"])[-1]
            tokens.append(torch.multinomial(row.exp(), 1, generator=generator).item())
            content.append({"token_id": tokens[-1], "logprob": row[tokens[-1]].item()})
        self.drawn += "seed" in settings
        choice = {"token_ids": tokens, "logprobs": {"content": content}, "finish_reason": "stop"}
        scored = (
            {token: {"logprob": row[token].item()}}
            for token, row in zip(prompt[1:], self.logprobs(prompt), strict=False)
        )
        return {
            "choices": [choice | {"weight_versions": [{"version": self.version}]}],
            "prompt_logprobs": [None, *scored],
        }

    @torch.no_grad()
    def answer(self, route, body):
        if route == GENERATE:
            return self.generate(body["token_ids"], body["sampling_params"])
        if route == "/weight_checker":
            for parameter in self.model.parameters():
                parameter.zero_()
        if route == "/collective_rpc":
            self.loads += 1
            weights = load_file(Path(body["kwargs"]["weights_path"], "model.safetensors"))
            self.model.load_state_dict({k: v for k, v in weights.items() if k not in self.skipped}, strict=False)
        self.version = body.get("new_version", self.version)
        return {}

    @contextlib.contextmanager
    def serving(self):
        stub = self

        class Handler(BaseHTTPRequestHandler):
            def send(self, status, reply):
                if stub.key and self.headers["Authorization"] != f"Bearer {stub.key}":
                    status, reply = 401, {"error": "Unauthorized"}
                with contextlib.suppress(OSError):
                    self.send_response(status)
                    self.send_header("Content-Type", "application/json")
                    self.end_headers()
                    self.wfile.write(json.dumps(reply).encode())

            def do_GET(self):
                config = {
                    "model_config": stub.settings,
                    "lora_config": None,
                    "cache_config": {"cache_dtype": stub.cache_dtype},
                    "parallel_config": {"worker_extension_cls": ""},
                }
                status = 200 if "server_info" in self.path else 405 if self.path in stub.routes else 404
                self.send(status, {"vllm_config": config})

            def do_POST(self):
                route, body = (
                    self.path.partition("?")[0],
                    json.loads(self.rfile.read(int(self.headers["Content-Length"]))),
                )
                if "logit_bias" in body.get("sampling_params", ()):
                    return self.send(400, f"Vocabulary size: {stub.settings['vocab']}")
                with stub.lock:
                    reply = stub.answer(route, body)
                with contextlib.suppress(ConnectionError):
                    if stub.fault and "seed" in body.get("sampling_params", ()):
                        stub.fault(stub, reply["choices"][0])
                    self.send(200, reply)

            def log_message(self, *_):
                pass

        server = type("Server", (ThreadingHTTPServer,), {"request_queue_size": 128})(("127.0.0.1", 0), Handler)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
            server.server_close()
