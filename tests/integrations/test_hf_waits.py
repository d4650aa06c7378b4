"""On a GPU, `fuse_head` reads what the model does after its head once, and then compares on the device."""

import copy

import pytest
import torch
from peft import LoraConfig, get_peft_model
from test_hf import FAMILIES, IDS, REFUSED, REPRODUCED, TARGETS, assert_scores_like
from tiny_models import tiny
from waits import counted_waits

from lambertloss.integrations.hf import fuse_head


@pytest.mark.parametrize("inputs", [{"targets": TARGETS}, {"labels": IDS}, {"labels": IDS, "num_items_in_batch": 9}])
@pytest.mark.parametrize("family", ["gemma2", "qwen3_moe", "lora"])
def test_only_the_first_call_waits(family, inputs):
    if family == "lora":
        model = get_peft_model(tiny("qwen3"), LoraConfig(target_modules=["lm_head"], init_lora_weights=False))
    else:
        model = tiny(family, **FAMILIES[family], output_router_logits=True)
    fuse_head(model, labels=True)
    with counted_waits() as waits:
        first = model(input_ids=IDS, **inputs)[0]
        assert waits
        waits.clear()
        second = model(input_ids=IDS.clone(), **copy.deepcopy(inputs))[0]
        second.sum().backward()
        assert waits == []
    assert torch.equal(first, second)


@pytest.mark.parametrize("name", [*REPRODUCED, *REFUSED, "softcap"])
def test_a_later_change_is_still_followed_or_refused_by_name(name):
    original = tiny("gemma2")
    model = fuse_head(copy.deepcopy(original))
    with counted_waits():
        for one in (model, model, original):
            one.config.final_logit_softcapping = None
            one(input_ids=IDS, targets=TARGETS)
        for one in (model, original):
            if name == "softcap":
                one.config.final_logit_softcapping = 2.0
            else:
                (REPRODUCED | REFUSED)[name](one.lm_head)
        if name in REFUSED:
            with pytest.raises(ValueError, match="logits of Gemma2ForCausalLM"):
                model(input_ids=IDS, targets=TARGETS)
        else:
            assert_scores_like(model, original)


def test_a_change_that_the_host_cannot_see_trips_the_assertion_and_fusing_again_mends_it():
    scale, original = [1.0], tiny("llama")
    original.lm_head.register_forward_hook(lambda _, inputs, output: output * scale[0])
    model = fuse_head(copy.deepcopy(original))
    with counted_waits():
        model(input_ids=IDS, targets=TARGETS)
        scale[0] = 0.5
        with pytest.raises(RuntimeError, match="LlamaForCausalLM changed its logits"):
            model(input_ids=IDS, targets=TARGETS)
        assert_scores_like(fuse_head(model), original)


def test_labels_that_the_model_changes_in_a_later_batch_are_followed():
    class Masking(type(tiny("llama"))):
        def forward(self, labels=None, **inputs):
            if labels is not None:
                labels[:, 3] = -100 if labels[0, 0] == 0 else labels[:, 3]
            return super().forward(labels=labels, **inputs)

    original = Masking(tiny("llama").config)
    model = fuse_head(copy.deepcopy(original), labels=True)
    with counted_waits():
        for labels in (IDS, IDS, IDS.index_fill(1, torch.tensor(0), 0)):
            torch.testing.assert_close(*(one(input_ids=IDS, labels=labels.clone()).loss for one in (model, original)))
