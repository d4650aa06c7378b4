import pytest
from manual import ROOT

from lambertloss.cli import main
from lambertloss.errors import UserError
from lambertloss.trainer.config import Recipe, load_recipe


def test_flags_win_and_a_saved_recipe_reads_back(tmp_path):
    path = tmp_path / "r.toml"
    path.write_bytes("beta = 1\r\nlag = 2\r\ninstruction = 'Café \\boxed{}'\r\n".encode("utf-16"))
    recipe = load_recipe(path, {"lag": "5", "thinking": "false", "adam_betas": ["0.8", "0.9"]})
    assert recipe == Recipe(beta=1, lag=5, thinking=False, adam_betas=[0.8, 0.9], instruction=r"Café \boxed{}")
    path.write_text(recipe.to_toml())
    assert load_recipe(path, {}) == recipe


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lerning_rate = 1", "unknown key lerning_rate; did you mean learning_rate"),
        ("[train]\nsteps = 1", "recipes have no tables"),
        ("beta = 0", "beta = 0: Input should be greater than 0"),
        ("beta = nan", "beta = nan"),
        ("steps = true", "steps = True"),
        ("sampler = 'sglang'", "'transformers', 'vllm' or 'vllm-server'"),
        ('instruction = "\\boxed{}"', "single quotes"),
        ('instruction = "\\text{a box}"', "text in instruction.*single quotes"),
        ("sampler = 'vllm-server'\nold_logprobs = 'recompute'", "cannot be recomputed"),
        ("sampler_urls = ['localhost:8000']", "must look like http"),
        ("\nsteps = ", "r.toml: not valid TOML"),
    ],
)
def test_a_bad_recipe_is_refused(tmp_path, text, message):
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(UserError, match=message):
        load_recipe(tmp_path / "r.toml", {})


def test_an_unknown_flag_gets_the_nearest_one(capsys):
    assert main(["train", "--max-new-token", "3"]) == 1
    assert "did you mean --max-new-tokens?" in capsys.readouterr().err


def test_the_shipped_recipes_are_valid():
    paper = load_recipe(ROOT / "train/qwen3-8b.toml", {})
    assert (paper.prompts_per_step, paper.group_size, paper.max_new_tokens, paper.learning_rate) == (4, 4, 4096, 1e-6)
    assert all(load_recipe(path, {}).steps for path in (ROOT / "train").glob("*.toml"))
