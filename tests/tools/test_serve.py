import pytest

from lambertloss.errors import UserError
from lambertloss.sampling import vllm_setup
from lambertloss.tools.serve import server_command, without_keys
from lambertloss.trainer.config import Recipe


def test_a_server_is_opened_to_the_network_only_with_a_warning(tiny_task, monkeypatch, caplog):
    monkeypatch.setattr(vllm_setup, "require_vllm", lambda: None)
    recipe = Recipe(**tiny_task, lora_rank=12, sampler_urls=["http://localhost:8123"])
    for host in ("127.0.0.1", "0.0.0.0"):
        command = " ".join(server_command(recipe, host, None, ["--seed", "1"])[0])
        assert (
            f"--host {host} --port 8123" in command and "--max-lora-rank 16" in command and command.endswith("--seed 1")
        )
        assert ("no authentication" in caplog.text) == (host == "0.0.0.0")
    with pytest.raises(UserError, match="give --host before"):
        server_command(recipe, "127.0.0.1", None, ["--host=0.0.0.0"])


def test_the_logged_command_holds_no_key():
    words = ["--api-key", "a", "b", "--api_key=c", "--seed", "1"]
    assert without_keys(words) == ["--api-key", "***", "***", "--api_key=***", "--seed", "1"]
