"""A fused model is the model that it was, in every call that asks for no fusing."""

import copy
import inspect

import pytest
import torch
from test_hf import IDS, TARGETS
from tiny_models import own_logprobs, tiny

from lambertloss.integrations.hf import fuse_head


def replica_of(module):
    """As DataParallel makes one on each GPU, but with zeroed weights."""
    replica = module._replicate_for_data_parallel()
    replica._modules = {name: replica_of(child) for name, child in module._modules.items()}
    for name, parameter in module._parameters.items():
        setattr(replica, name, None if parameter is None else torch.zeros_like(parameter, requires_grad=True))
    return replica


@pytest.mark.parametrize("labels", [False, True])
def test_a_replica_runs_its_own_weights(labels):
    model = fuse_head(tiny("llama"), labels=labels)
    model(input_ids=IDS, targets=TARGETS)
    replica, uniform = replica_of(model), torch.tensor(51.0).log()
    assert not replica(input_ids=IDS).logits.any()
    torch.testing.assert_close(replica(input_ids=IDS, labels=IDS).loss, uniform)
    torch.testing.assert_close(replica(input_ids=IDS, targets=TARGETS).logprobs, -uniform.expand(IDS.shape))


def test_a_forward_keeps_its_model_alive():
    original = tiny("llama")
    assert torch.equal(fuse_head(copy.deepcopy(original)).forward(IDS).logits, original(IDS).logits)
    logprobs = fuse_head(copy.deepcopy(original)).forward(IDS, targets=TARGETS).logprobs
    torch.testing.assert_close(logprobs, own_logprobs(original, IDS, TARGETS))


@pytest.mark.parametrize("labels", [False, True])
def test_a_plain_call_exports(labels):
    original = tiny("llama")
    model = fuse_head(copy.deepcopy(original), labels=labels)
    program = torch.export.export(model, (IDS,), {"use_cache": False})
    torch.testing.assert_close(program.module()(IDS, use_cache=False).logits, original(IDS).logits)


def test_nothing_stays_on_the_head_and_the_saved_config_is_the_same(tmp_path):
    original = tiny("llama")
    model = fuse_head(copy.deepcopy(original), labels=True)
    model(input_ids=IDS, labels=IDS)
    with pytest.raises(ValueError, match="targets must lie"):
        model(input_ids=IDS, targets=TARGETS + 99)
    assert vars(model.lm_head).keys() == vars(original.lm_head).keys() and repr(model) == repr(original)
    assert set(inspect.signature(original.forward).parameters) < set(inspect.signature(model.forward).parameters)
    assert len(model(IDS, output_hidden_states=True).hidden_states) == model.config.num_hidden_layers + 1
    for name, one in (("fused", model), ("plain", original)):
        one.save_pretrained(tmp_path / name)
    assert (tmp_path / "fused/config.json").read_text() == (tmp_path / "plain/config.json").read_text()


@pytest.mark.parametrize("options", [{"gradient": "Auto"}, {"logits": "int8"}, {"backend": "cuda"}, {"temperature": 0}])
def test_a_bad_option_is_named_at_once_and_the_model_is_left_alone(options):
    model = tiny("llama")
    with pytest.raises(ValueError, match=next(iter(options))):
        fuse_head(model, **options)
    assert type(model) is type(tiny("llama"))
