import copy

import pytest
import torch
from manual import recipe
from peft import LoraConfig, get_peft_model
from tiny_models import own_logprobs, tiny

from lambertloss.integrations import require_version
from lambertloss.integrations.hf import fuse_head

IDS, TARGETS = torch.randint(3, 50, (2, 2, 7), generator=torch.Generator().manual_seed(0))
FAMILIES = {
    "qwen3": {},
    "qwen3_moe": {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16},
    "llama": {"tie_word_embeddings": True},
    "mistral": {},
    "gemma2": {"final_logit_softcapping": 2.0},
    "gemma3_text": {"final_logit_softcapping": 3.0},
    "cohere": {"logit_scale": 0.25},
    "granite": {"logits_scaling": 4.0},
    "phi": {},  # its head has a bias
}


def assert_scores_like(model, original):
    stats, expected = model(input_ids=IDS, targets=TARGETS), own_logprobs(original.double(), IDS, TARGETS)
    torch.testing.assert_close(stats.logprobs.double(), expected, rtol=1e-5, atol=1e-5)
    stats.logprobs.sum().backward()
    expected.sum().backward()
    grads = [{name: p.grad for name, p in m.named_parameters() if p.requires_grad} for m in (model, original)]
    torch.testing.assert_close(*grads, rtol=1e-3, atol=1e-4, check_dtype=False)


@pytest.mark.parametrize("family", FAMILIES)
def test_logprobs_and_gradients_are_the_models_own(family):
    model = tiny(family, **FAMILIES[family])
    original = copy.deepcopy(model)
    assert_scores_like(fuse_head(model), original)


def test_without_targets_the_model_is_unchanged(tmp_path):
    original = tiny("gemma2")
    model = fuse_head(fuse_head(copy.deepcopy(original)))
    model(input_ids=IDS, targets=TARGETS)
    assert torch.equal(model(IDS, labels=IDS).loss, original(IDS, labels=IDS).loss)
    options = {"attention_mask": torch.ones_like(IDS), "max_new_tokens": 4}
    assert torch.equal(model.generate(IDS, **options), original.generate(IDS, **options))
    model.save_pretrained(tmp_path)
    for other in (model, type(model).from_pretrained(tmp_path)):
        torch.testing.assert_close(other.state_dict(), original.state_dict(), rtol=0, atol=0)


def test_a_deep_copy_scores_with_its_own_weights():
    model = fuse_head(tiny("qwen3"))
    frozen, before = copy.deepcopy(model), model(input_ids=IDS, targets=TARGETS).logprobs
    torch.nn.init.zeros_(model.lm_head.weight)
    assert torch.equal(frozen(input_ids=IDS, targets=TARGETS).logprobs, before)


@pytest.mark.parametrize("saved", [None, ["lm_head"]])
@pytest.mark.parametrize("fuse_first", [False, True])
def test_lora_on_the_body(saved, fuse_first):
    config = LoraConfig(
        target_modules=["q_proj"], modules_to_save=saved, init_lora_weights=False, task_type="CAUSAL_LM"
    )
    original = get_peft_model(tiny("qwen3"), config)
    model = get_peft_model(fuse_head(tiny("qwen3")), config) if fuse_first else fuse_head(copy.deepcopy(original))
    model.load_state_dict(original.state_dict())
    assert_scores_like(model, original)


def test_lora_on_the_head_is_refused_by_name():
    model = get_peft_model(fuse_head(tiny("qwen3")), LoraConfig(target_modules=["lm_head"]))
    for attempt in (lambda: fuse_head(model), lambda: model(input_ids=IDS, targets=TARGETS)):
        with pytest.raises(ValueError, match=r"Qwen3ForCausalLM.*LoRA on lm_head"):
            attempt()


def test_logits_that_cannot_be_reproduced_are_refused_by_name():
    class Masking(type(tiny("llama"))):
        def forward(self, **inputs):
            output = super().forward(**inputs)
            output.logits[..., 7] = -1e9
            return output

    with pytest.raises(ValueError, match="logits of Masking"):
        fuse_head(Masking(tiny("llama").config))
    with pytest.raises(ValueError, match="logits of LlamaForCausalLM"):
        fuse_head(tiny("llama", final_logit_softcapping=30.0))  # stated, but Llama does not apply it
    with pytest.raises(ValueError, match="logits of LlamaModel"):
        fuse_head(tiny("llama").model)


def test_an_unsupported_host_version_is_named():
    with pytest.raises(ImportError, match=r"does not support transformers 5.*transformers>=3,<4"):
        require_version("transformers", (3,), (4,))


def test_the_readme_example_runs():
    names = {}
    exec(recipe("README.md", "Drop it in"), names)
    assert names["weight"].grad.norm() > 0


@pytest.mark.parametrize("heading", ["Your own loop", "transformers"])
def test_the_documented_recipes_run(heading):
    model = tiny("qwen3")
    names = {"model": model, "input_ids": IDS, "completion_mask": IDS > 10, "rewards": torch.tensor([[1.0, 0.0]])}
    names["old_logprobs"] = own_logprobs(model, IDS[:, :-1], IDS[:, 1:]).detach()
    exec(recipe("docs/integrations.md", heading), names)
    assert names["loss"].item() == pytest.approx((0.51**2 + 0.49**2) / 2, abs=1e-5)
    assert model.lm_head.weight.grad.norm() > 0
