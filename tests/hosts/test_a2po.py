"""TRL's A*-PO trainer computes the same regression. TRL 1.20 no longer has it, so this runs on 1.14."""

import torch
from datasets import Dataset
from trl.experimental.a2po import A2POConfig, A2POTrainer

import lambertloss as ll
from lambertloss.tools.toy import tiny_model


def test_the_same_batch_gives_the_same_value_loss_and_gradients(tmp_path):
    (model, tokenizer), given = tiny_model(), []

    def reward(completions, **_):
        given.append([sum(character in "13579" for character in text) / 4 for text in completions])
        return given[-1]

    sizes = {"per_device_train_batch_size": 3, "num_value_samples": 8, "max_completion_length": 6}
    config = A2POConfig(tmp_path, beta1=0.5, beta2=0.1, filter_all_incorrect=False, use_cpu=True, bf16=False, **sizes)
    dataset = Dataset.from_dict({"prompt": ["1 2 =", "3 4 =", "5 6 ="]})
    trainer = A2POTrainer(model, reward, config, train_dataset=dataset, processing_class=tokenizer)
    batch = trainer._prepare_inputs(dataset.to_list())
    torch.nn.init.normal_(model.lm_head.weight, std=0.1)
    theirs = trainer.compute_loss(model, batch)

    def head(model):
        return (
            model.model(batch["input_ids"]).last_hidden_state[:, 2:-1],
            model.lm_head.weight,
            batch["input_ids"][:, 3:],
        )

    old = ll.token_logprobs(*head(trainer.ref_model)).logprobs
    advantages = ll.astar_po_advantage(batch["rewards"][:, None], torch.tensor(given[0]).view(3, 8), beta=0.5)[:, 0]
    ours = ll.fused_regression_loss(*head(model), old, advantages, beta=0.1, mask=batch["attention_mask"][:, 3:]).loss
    results = [(loss, torch.autograd.grad(loss, list(model.parameters()))) for loss in (ours, theirs)]
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)
