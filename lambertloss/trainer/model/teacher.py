"""The model that a student is distilled from: whether it fits the student, and the divergence between the two."""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import AutoConfig

from lambertloss.errors import UserError
from lambertloss.fusing.teaching import TaughtStats, TeacherHead, teacher_head
from lambertloss.head.divergence import Projected, TokenDivergence, shared_rows
from lambertloss.sampling.endings import model_positions
from lambertloss.sampling.servers.sampler import PROBE
from lambertloss.sampling.vllm_setup import longest_sequence
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.loading import load_pretrained, load_tokenizer
from lambertloss.trainer.model.model_files import locate
from lambertloss.trainer.model.packing import Pair, boundaries
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.world import World

log = logging.getLogger(__name__)


def _tokenizers_differ(ours: Any, theirs: Any) -> str:
    """How; or "" if they do not."""
    words, their_words = ours.get_vocab(), theirs.get_vocab()
    if odd := words.items() ^ their_words.items():
        word, _ = min(odd, key=lambda item: item[::-1])
        return f"{word!r} has the id {words.get(word)} in the model's, and {their_words.get(word)} in the teacher's"
    ids, their_ids = (own(PROBE, add_special_tokens=False, verbose=False)["input_ids"] for own in (ours, theirs))
    return "" if ids == their_ids else "they cut the same text into other tokens"


def check_teacher(recipe: Recipe) -> None:
    """Before any weights load."""
    files = [locate(name) for name in (recipe.model, recipe.teacher)]
    if difference := _tokenizers_differ(*(load_tokenizer(own.tokenizer) for own in files)):
        raise UserError(
            f"the teacher {recipe.teacher} has another tokenizer than {recipe.model}: {difference}. "
            "Choose a teacher of the model's family"
        )
    config, teacher_config = (load_pretrained(AutoConfig, own.base) for own in files)
    try:
        shared_rows(*(own.get_text_config().vocab_size for own in (config, teacher_config)))
    except ValueError as error:
        raise UserError(str(error)) from None
    positions, longest = model_positions(teacher_config), longest_sequence(recipe, config)
    if positions and positions < longest:
        raise UserError(
            f"the teacher {recipe.teacher} has {positions} positions, and a sequence may have {longest} tokens; "
            "lower --max-prompt-tokens or --max-new-tokens"
        )


def frozen_recipe(recipe: Recipe, **changes: Any) -> Recipe:
    """For a second model, which only runs forward."""
    return recipe.model_copy(update={"lora_rank": 0, "quantize": "none", "activation_checkpointing": False} | changes)


def load_policy(recipe: Recipe, world: World, *, trainable: bool = True) -> Policy:
    """With its teacher, if the recipe names one."""
    if not recipe.teacher:
        return Policy(recipe, world, trainable=trainable)
    check_teacher(recipe)
    policy = Policy(recipe, world, trainable=trainable)
    policy.teacher = Policy(frozen_recipe(recipe, model=recipe.teacher), world, trainable=False)
    if policy.stop_ids != policy.teacher.stop_ids:
        log.warning(
            "the model and its teacher have different end tokens, %s and %s, so the model may learn not to stop, or to "
            "stop where the teacher would not; give both the same eos_token_id in generation_config.json",
            *(policy.tokenizer.convert_ids_to_tokens(own.stop_ids) for own in (policy, policy.teacher)),
        )
    return policy


def _projected(teacher: Policy, pairs: Sequence[Pair]) -> Projected:
    """With `[N, H]` hidden states, one for each token that counts."""
    hidden, rows = [], teacher.model.get_input_embeddings().weight.shape[0]
    for inputs, places in teacher.calls(pairs):
        inputs = {name: value for name, value in inputs.items() if name not in ("targets", "mask")}
        # A student with more padding rows may draw one of them, and it stands for no text.
        inputs["input_ids"] = inputs["input_ids"].clamp(max=rows - 1)
        with teacher.fast_products():
            projected = teacher_head(teacher.model, **inputs).projected
        assert projected is not None
        hidden.append(projected.hidden[0, places])
    teacher.reshard()
    assert projected is not None
    return projected._replace(hidden=torch.cat(hidden))


def taught_forward(
    policy: Policy, pairs: Sequence[Pair], *, with_logprobs: bool = False, **options: Any
) -> tuple[TokenDivergence | TaughtStats, Tensor]:
    """As `Policy.forward`, with each token's divergence from the teacher."""
    assert policy.teacher is not None
    whole, recipe, results, done = _projected(policy.teacher, pairs), policy.recipe, [], 0
    formula = {"kind": recipe.divergence, "teacher_share": recipe.teacher_share if recipe.divergence == "jsd" else 0.5}
    for inputs, places in policy.calls(pairs):
        hidden = whole.hidden.new_zeros((*inputs["targets"].shape, whole.hidden.shape[1]))
        hidden[0, places] = whole.hidden[done : done + len(places)]
        done += len(places)
        if not with_logprobs:
            del inputs["targets"]
        with policy.fast_products():
            stats = policy.model(**inputs, teacher=TeacherHead(whole._replace(hidden=hidden)), **formula, **options)
        results.append([values[0, places] for values in stats])
    kind = TaughtStats if with_logprobs else TokenDivergence
    return kind._make(map(torch.cat, zip(*results, strict=True))), boundaries(pairs, policy.world.device)
