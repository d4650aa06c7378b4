import torch
from trainers import make_trainer
from transformers import AutoModelForCausalLM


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
