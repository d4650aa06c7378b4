import copy

import pytest
import torch
from tiny_models import own_logprobs, tiny
from torchao.quantization import Int8WeightOnlyConfig, quantize_

from lambertloss.integrations.hf import UnsupportedModelError, fuse_head

IDS, TARGETS = torch.randint(3, 50, (2, 2, 7), generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("fuse_first", [False, True])
def test_a_quantised_head_is_refused_by_name_and_a_quantised_body_is_fine(fuse_first):
    model = fuse_head(tiny("llama")) if fuse_first else tiny("llama")
    quantize_(model.model, Int8WeightOnlyConfig())
    logprobs = fuse_head(copy.deepcopy(model))(input_ids=IDS, targets=TARGETS).logprobs
    torch.testing.assert_close(logprobs, own_logprobs(model, IDS, TARGETS))
    quantize_(model, Int8WeightOnlyConfig(), filter_fn=lambda _, name: name == "lm_head")
    with pytest.raises(UnsupportedModelError, match=r"quantised.*leave lm_head out"):
        fuse_head(model)(input_ids=IDS, targets=TARGETS)
