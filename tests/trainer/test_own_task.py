"""Whole runs on the user's rewards, and from the models that users have."""

import json
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from manual import ROOT
from peft import LoraConfig, PeftModel, get_peft_model
from run_results import flags, steps_of
from tiny_models import tiny
from transformers import AutoModelForCausalLM, AutoTokenizer

from lambertloss.cli import main
from lambertloss.trainer.output.metrics import read_metrics

IDS = torch.tensor([[4, 5, 6, 2]])


@pytest.fixture
def run(tiny_task, tmp_path, monkeypatch, capsys):
    """Runs a command on the tiny task, and returns all that it wrote. A change to None leaves a key out."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def command(*words, code=0, **changes):
        settings = tiny_task | {"steps": 2, "output_dir": "run"} | changes
        ended = main([*words, *flags({key: value for key, value in settings.items() if value is not None})])
        text = "".join(capsys.readouterr())
        assert ended == code, text
        return text

    return command


def saved(model, tiny_task, folder="base"):
    model.save_pretrained(folder)
    AutoTokenizer.from_pretrained(tiny_task["model"]).save_pretrained(folder)
    return folder


def logits_of(folder):
    return AutoModelForCausalLM.from_pretrained(folder)(IDS).logits


def test_each_reward_is_logged_and_the_best_and_worst_completions_are_shown(run, tiny_task, capsys):
    rewards = {"rewards": ["reward_functions:odd_digits", "reward_functions:constant"], "reward_weights": [2, -1]}
    assert "mean held-out reward" in run("train", reward=None, eval_data=tiny_task["data"], **rewards)
    for line in steps_of("run")[1:]:
        assert line["reward"] == pytest.approx(2 * line["reward/odd_digits"] - line["reward/constant"])
    records = read_metrics(Path("run/rollouts.jsonl"))
    assert [record["step"] for record in records] == [1] * 4 + [2] * 4
    assert all(r["reward"] == sum(c in "13579" for c in r["completion"]) / 2 - 0.5 for r in records)
    assert main(["completions", "run", "-n", "1"]) == 0
    best, worst = capsys.readouterr().out.split("Worst of 8")
    assert f"reward {max(r['reward'] for r in records):g} " in best and "reward -0.5 " in worst
    assert main(["eval", "run"]) == 0
    table = capsys.readouterr().out
    assert "mean reward" in table and "accuracy" not in table


def test_tied_rewards_and_a_needless_instruction_draw_warnings(run):
    log = run("train", reward="reward_functions:constant", instruction=None, steps=9, max_prompt_tokens=64)
    assert log.count("nothing to learn from") == 1 and "which is for the maths reward" in log


def test_a_wrong_signature_is_named_before_the_model_loads_and_an_exit_is_a_failure(run):
    Path("mine.py").write_text("def f(completion, answer, hint): ...")
    assert "has the parameter hint" in run("train", code=1, reward="./mine.py:f", model="/nowhere")
    assert "SystemExit(0)" in run("train", code=1, reward="reward_functions:exits")


def test_a_stop_text_ends_the_completion_that_is_graded_and_trained_on(run):
    run("train", stop=["7", "1 2"], saved_completions=99, steps=1)
    texts = [record["completion"] for record in read_metrics(Path("run/rollouts.jsonl"))]
    assert any(text.endswith("7") for text in texts) and not any("7" in text[:-1] for text in texts)
    run("train", output_dir="whole", steps=1)
    assert steps_of("run")[0]["tokens"] < steps_of("whole")[0]["tokens"]


def test_a_released_run_resumes_though_its_lists_are_now_one_answer(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/releases/880e5f1", tmp_path / "copy"))
    rows = read_metrics(Path("problems.jsonl"))
    Path("problems.jsonl").write_text("".join(json.dumps(r | {"answer": [[r["answer"]]]}) + "\n" for r in rows))
    assert main(["train", "--output-dir", "run", "--resume"]) == 0
    assert "when the run began it was read differently" in capsys.readouterr().err


@pytest.mark.parametrize("family", ["qwen3", "gpt2"])
@pytest.mark.parametrize("beside_the_base", [False, True])
@pytest.mark.slow
def test_an_adapter_is_a_model_to_train_further_and_to_evaluate(run, tiny_task, family, beside_the_base):
    base = saved(tiny(family, tie_word_embeddings=True), tiny_task)
    config = LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False, fan_in_fan_out=family == "gpt2")
    adapted = get_peft_model(AutoModelForCausalLM.from_pretrained(base), config).eval()
    adapted.save_pretrained(start := base if beside_the_base else "adapter")
    for rank in (0, 8):  # so slowly that the run ends where it began
        run("train", model=start, lora_rank=rank, learning_rate=1e-12, output_dir=f"rank{rank}", steps=1)
        torch.testing.assert_close(logits_of(f"rank{rank}/model"), adapted(IDS).logits, atol=1e-4, rtol=0)
    run("train", model="rank8/adapter", lora_rank=2, learning_rate=1e-2)
    assert (logits_of("run/model") - adapted(IDS).logits).abs().max() > 0.01
    for name in ("model", "adapter"):
        run("eval", model=f"run/{name}", output_dir=name + "-scores")
    merged, apart = (read_metrics(Path(name + "-scores/completions.jsonl")) for name in ("model", "adapter"))
    assert [record["entropy"] for record in merged] == pytest.approx([record["entropy"] for record in apart], rel=1e-4)


def test_gpt2_takes_new_adapters_that_peft_reads(run, tiny_task):
    base = saved(tiny("gpt2"), tiny_task)
    run("train", model=base, lora_rank=2, learning_rate=1e-2)
    by_peft = PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(base), "run/adapter")(IDS).logits
    torch.testing.assert_close(by_peft, logits_of("run/model"))
    assert (by_peft - logits_of(base)).abs().max() > 0.01


def test_eval_says_when_a_run_has_gone_on_since_its_model(run, tiny_task, capsys):
    run("train", eval_data=tiny_task["data"])
    assert main(["eval", "run"]) == 0 and "older model" not in capsys.readouterr().err
    shutil.copytree("run/model", "first")
    run("train", "--resume", eval_data=tiny_task["data"], steps=3)
    shutil.copytree("first", "run/model", dirs_exist_ok=True)  # as a run that is stopped leaves it
    assert main(["eval", "run"]) == 0
    assert "from step 2, and the run has since gone on to step 3" in capsys.readouterr().err


@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_no_sequence_passes_the_models_positions(run, tiny_task, family):
    base = saved(tiny(family, max_position_embeddings=6), tiny_task)
    assert "would pass the model's 6 positions" in run("train", model=base)
    assert max(line["completion_length"] for line in steps_of("run")) <= 4
    plan = run("plan", model=base)
    assert "The lengths do not fit the model" in plan and "The recipe fits" not in plan


def test_a_generation_config_that_transformers_will_not_save_is_exported_as_it_was(run, tiny_task):
    file = Path(shutil.copytree(tiny_task["model"], "base"), "generation_config.json")
    file.write_text(json.dumps({"do_sample": False, "temperature": 0.6, "eos_token_id": 0}))
    run("train", model="base")
    assert AutoModelForCausalLM.from_pretrained("run/model").generation_config.temperature == 0.6


@pytest.mark.slow
def test_the_readmes_first_run_starts(tmp_path, monkeypatch, capsys, distilgpt2, sentiment_classifier):
    monkeypatch.chdir(ROOT)
    short = {"model": distilgpt2, "output_dir": tmp_path, "steps": 1, "lag": 1, "eval_samples": 1, "lora_rank": 1}
    assert main(["train", "train/cheerful.toml", *flags(short)]) == 0
    assert capsys.readouterr().out.count("  before ") == 4
    rewards = [record["reward"] for record in read_metrics(tmp_path / "eval/step-000000.jsonl")]
    assert min(rewards) < 0.01 and max(rewards) > 0.5


@pytest.mark.slow
def test_the_first_runs_reward_scores_a_text_that_is_too_long_for_its_classifier(sentiment_classifier):
    cheerful = runpy.run_path(str(ROOT / "train/cheerful.py"))["cheerful"]
    # GPT-2 has one token for 64 dashes, and the classifier one for each dash.
    good, bad = cheerful(["The film was"] * 2, [words * 60 + "-" * 64 * 16 for words in (" wonderful", " awful")])
    assert bad < 0.5 < good
