import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tiny_models import tiny
from trainers import make_trainer
from transformers import AutoModelForCausalLM, AutoTokenizer

from lambertloss.kernels import native
from lambertloss.sampling import decoding
from lambertloss.sampling.draws import draw_tokens


def test_the_sampler_draws_from_the_distribution_that_the_trainer_scores(tiny_task):
    trainer = make_trainer(tiny_task, temperature=0.6, sampler_batch=1000, activation_checkpointing=True)
    attempts = trainer.actor.attempt([trainer.data[n % 2 * 3] for n in range(2000)], range(2000), 0.6)
    for attempt, stats in zip(attempts[:50], trainer.policy.score([a.pair for a in attempts[:50]]), strict=True):
        torch.testing.assert_close(stats.logprobs, torch.tensor(attempt.logprobs))
    completions = [attempt.pair.completion for attempt in attempts]
    assert {tokens[-1] for tokens in completions if len(tokens) < 8} == {0, 3}  # both stop ids, and they are kept
    assert not any({0, 3} & set(tokens[:-1]) for tokens in completions)
    logits = AutoModelForCausalLM.from_pretrained(tiny_task["model"])(torch.tensor([trainer.data[0].tokens])).logits
    expected = 1000 * (logits[0, -1] / 0.6).softmax(0)  # with no top_k, and with the ids that have no token
    seen = torch.bincount(torch.tensor([tokens[0] for tokens in completions[::2]]), minlength=16)
    assert ((seen - expected) ** 2 / expected).sum() < 38  # chi-squared, 15 degrees of freedom, p = 0.001


@given(st.integers(0, 2**31), st.sampled_from([1, 255, 256, 700]), st.sampled_from([1.0, 30.0]))
def test_a_draw_inverts_the_distribution_and_never_takes_an_impossible_token(seed, vocabulary, spread):
    torch.manual_seed(seed)
    logits = (spread * torch.randn(8, vocabulary)).masked_fill(torch.rand(8, vocabulary) < 0.5, -torch.inf)
    logits[:, vocabulary // 2] = 0
    uniforms = torch.cat([torch.tensor([0, 1 - 2**-53], dtype=torch.float64), torch.rand(6, dtype=torch.float64)])
    tokens, chances = draw_tokens(logits.log_softmax(-1), uniforms), logits.double().softmax(-1)
    ends, own = chances.cumsum(-1).gather(1, tokens)[:, 0], chances.gather(1, tokens)[:, 0]
    assert (own > 0).all() and (ends - own - 1e-6 <= uniforms).all() and (uniforms <= ends + 1e-6).all()


@pytest.mark.parametrize(("family", "options"), [("gpt2", {}), ("qwen3", {}), ("mistral", {"sliding_window": 3})])
def test_rows_that_end_early_leave_the_others_their_own_cache(tiny_task, tmp_path, monkeypatch, family, options):
    plain = tiny(family, vocab_size=16, **options)
    plain.save_pretrained(tmp_path)
    AutoTokenizer.from_pretrained(tiny_task["model"]).save_pretrained(tmp_path)
    monkeypatch.setattr(decoding, "LARGE_WEIGHT", 1)
    trainer = make_trainer(tiny_task, model=str(tmp_path), stop=["7"])
    attempts = trainer.actor.attempt(trainer.data * 4, range(24), 1.0)
    assert len({len(attempt.logprobs) for attempt in attempts}) > 3
    for (prompt, completion), logprobs, *_ in attempts:
        rows = plain.double()(torch.tensor([prompt + completion])).logits[0, len(prompt) - 1 : -1].log_softmax(-1)
        assert logprobs == pytest.approx(rows[range(len(completion)), completion].tolist(), abs=1e-5)


def test_a_step_keeps_off_cudnn_attention_and_holds_the_logits_it_may(tiny_task, monkeypatch):
    allowed, helds, real = [], [], native.dense_backward
    monkeypatch.setattr(native, "dense_backward", lambda *a, **k: helds.append(k["held"]) or real(*a, **k))
    trainer = make_trainer(tiny_task, activation_checkpointing=True, hold_mib=1)
    attention = trainer.policy.model.model.layers[0].self_attn
    attention.register_forward_pre_hook(lambda *_: allowed.append(torch.backends.cuda.cudnn_sdp_enabled()))
    trainer.step()
    assert len(allowed) > 3 and not any(allowed) and torch.backends.cuda.cudnn_sdp_enabled()
    assert helds and all(helds)
