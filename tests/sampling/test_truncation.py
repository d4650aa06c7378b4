import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from run_results import steps_of
from stub_server import Stub
from trainers import ALONE, make_trainer
from transformers import AutoConfig, TopKLogitsWarper, TopPLogitsWarper

from lambertloss.errors import UserError
from lambertloss.sampling import Request, vllm_setup
from lambertloss.sampling.truncation import Truncation, as_support, first_sets, support_table, truncate
from lambertloss.trainer import loop
from lambertloss.trainer.config import Recipe


@given(st.integers(0, 999), st.integers(0, 70), st.sampled_from([1e-9, 0.3, 0.9, 0.999, 1.0]))
def test_the_distribution_is_that_of_transformers_warpers(seed, top_k, top_p):
    logits = 3 * torch.randn(4, 60, generator=torch.Generator().manual_seed(seed))
    ids, logprobs = truncate(logits.log_softmax(1), Truncation(top_k, top_p))
    expected = TopPLogitsWarper(top_p)(None, TopKLogitsWarper(top_k or 60)(None, logits.double())).softmax(1)
    ours = torch.zeros_like(expected).scatter_(1, ids, logprobs.exp().double())
    torch.testing.assert_close(ours, expected, rtol=1e-4, atol=0)


@given(st.lists(st.lists(st.integers(0, 2**31 - 1), min_size=1, max_size=5), min_size=1, max_size=6), st.data())
def test_kept_sets_come_back_as_they_were_stored(sets, data):
    count = data.draw(st.integers(1, len(sets)))
    table = support_table(first_sets(as_support(sets), count), torch.device("cpu"))
    assert [[token for token in row if token != -100] for row in table.tolist()] == sets[:count]


def test_tokens_are_drawn_as_often_as_their_logprobs_say(tiny_task):
    sampler = make_trainer(tiny_task, sampler_batch=3000).actor.sampler
    sampler.load_weights([])
    requests = [Request([5, 6], seed, truncation=Truncation(top_k=3)) for seed in range(3000)]
    drawn = sampler.generate(requests, max_new_tokens=1, temperature=0.1)
    chances = {tokens[0]: torch.tensor(logprobs[0]).exp().item() for tokens, logprobs in drawn}
    assert len(chances) == 3 and sum(chances.values()) == pytest.approx(1, abs=1e-5)
    for token, chance in chances.items():
        assert sum(own.tokens == [token] for own in drawn) / 3000 == pytest.approx(chance, abs=0.03)


def test_a_student_may_sample_with_top_k(tiny_task, tmp_path):
    keys = {"objective": "distill", "teacher": tiny_task["model"], "top_k": 3, "kl_weight": 0.1, "steps": 1}
    loop.train(Recipe(**tiny_task | keys, output_dir=str(tmp_path)), ALONE)
    (line,) = steps_of(tmp_path)
    assert line["mismatch"] < 1e-5 and line["divergence"] < 1e-6 and line["entropy"] > 2  # of all 16 tokens


def test_a_gpus_engine_returns_its_masks_and_then_needs_a_top_k_everywhere(tiny_task):
    def options(**keys):
        recipe, config = Recipe(**tiny_task | keys), AutoConfig.from_pretrained(tiny_task["model"])
        return vllm_setup.engine_options(recipe, config, torch.bfloat16, on_gpu=True)

    assert "return_sampling_mask" not in options(eval_data=["a"], eval_top_p=0.9)
    assert options(top_p=0.9, eval_data=["a"], eval_top_k=20)["return_sampling_mask"]
    with pytest.raises(UserError, match="--eval-top-k"):
        options(top_p=0.9, eval_data=["a"])


def test_a_server_that_cannot_return_the_sets_is_refused(tiny_task):
    stub = Stub(tiny_task["model"], max_logprobs=5)
    with stub.serving() as url, pytest.raises(UserError, match="--return-sampling-mask"):
        make_trainer(tiny_task, sampler="vllm-server", sampler_urls=[url], top_k=8)
