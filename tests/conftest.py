import ctypes
import gc
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
os.environ["HF_HUB_OFFLINE"] = "1"
# Inductor's cache does not see our operators' shape rules, so another checkout's would serve stale guards.
os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", os.path.join(sys.prefix, "inductor-cache"))
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


gc.set_threshold(50_000, 20, 100)  # with torch and transformers loaded, a full collection takes a third of a second

# The float64 references make many large temporaries. In fresh pages they take over twice as long as in reused ones.
M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4
if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
    mallopt(M_MMAP_MAX, 0)
    mallopt(M_TRIM_THRESHOLD, 1 << 30)


def pytest_collection_finish():
    gc.freeze()
    if os.environ.get("TRITON_INTERPRET") == "1" and "triton" in sys.modules:
        import quick_interpreter

        quick_interpreter.install()


def pytest_sessionfinish():
    gc.unfreeze()  # or Triton reports its objects as leaked


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["native", "torch", "triton"])
def backend(request):
    """Also makes the GPU the default device for the Triton tests, where there is one."""
    with torch.device("cuda" if request.param == "triton" and torch.cuda.is_available() else "cpu"):
        yield request.param


@pytest.fixture(params=["exact", "sampled"])
def gradient(request):
    return request.param


@pytest.fixture(scope="session")
def public_data():
    if "LAMBERTLOSS_TEST_DATA" not in os.environ:
        pytest.skip("set LAMBERTLOSS_TEST_DATA to the folder of public problem files")
    return Path(os.environ["LAMBERTLOSS_TEST_DATA"])


def downloaded(name):
    """Its folder. Tests themselves run offline."""
    files = ["*.json", "merges.txt", "vocab.txt", "model.safetensors"]
    script = f"import huggingface_hub as hub; print(hub.snapshot_download({name!r}, allow_patterns={files}))"
    online = {key: value for key, value in os.environ.items() if key != "HF_HUB_OFFLINE"}
    return subprocess.check_output([sys.executable, "-c", script], env=online, text=True).strip()


@pytest.fixture(scope="session")
def smollm2():
    return downloaded("HuggingFaceTB/SmolLM2-135M-Instruct")


@pytest.fixture(scope="session")
def distilgpt2():
    return downloaded("distilbert/distilgpt2")


@pytest.fixture(scope="session")
def sentiment_classifier():
    return downloaded("distilbert/distilbert-base-uncased-finetuned-sst-2-english")


@pytest.fixture(scope="session")
def t5_small():
    return downloaded("google-t5/t5-small")


@pytest.fixture(scope="session")
def tiny_task(tmp_path_factory):
    """Recipe keys for an untrained tiny Qwen3, with a reward that varies within groups."""
    from lambertloss.tools.toy import tiny_model

    folder = tmp_path_factory.mktemp("task")
    torch.manual_seed(0)
    model, tokenizer = tiny_model()
    model.generation_config.update(do_sample=True, top_k=1, eos_token_id=[0, 3], pad_token_id=0)
    model.resize_token_embeddings(len(tokenizer) + 2, mean_resizing=False)  # ids that the tokenizer lacks
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    rows = [{"problem": " ".join("1234"[: 1 + n % 4] + "="), "answer": str(n)} for n in range(6)]
    (folder / "problems.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return {
        **{"model": str(folder), "data": str(folder / "problems.jsonl"), "reward": "reward_functions:odd_digits"},
        **{"instruction": "", "max_new_tokens": 8, "max_prompt_tokens": 16, "learning_rate": 1e-3, "beta": 0.1},
        **{"prompts_per_step": 3, "lag": 3, "steps": 8, "compute_dtype": "float32"},
    }


@pytest.fixture(scope="session")
def tool_task(tmp_path_factory):
    import tool_model

    return tool_model.make_task(tmp_path_factory.mktemp("tools"))
