"""transformers' loaders, with errors that a user can act on."""

from pathlib import Path
from typing import Any

from transformers import AutoConfig, AutoTokenizer

from lambertloss.errors import UserError
from lambertloss.trainer.model.model_files import locate, newest_export


def load_pretrained(loader: Any, name: str, **options: Any) -> Any:
    if Path(name, "run.json").exists():
        export = newest_export(Path(name))
        state = "" if export.exists() else " once the run has finished"
        raise UserError(f"{name} is a run's folder; its trained model is {export}{state}")
    try:
        return loader.from_pretrained(name, **options)
    except (OSError, ValueError) as error:
        cause = str(error).strip().splitlines()[0]
        raise UserError(f"model {name} could not be loaded ({cause}); give a Hugging Face folder or Hub id") from None


def load_tokenizer(name: str) -> Any:
    load_pretrained(AutoConfig, locate(name).base)  # says best what is wrong with the folder as a whole
    remedy = "save the model's tokenizer there too, with tokenizer.save_pretrained"
    try:
        tokenizer = AutoTokenizer.from_pretrained(name)
    except Exception as error:  # the tokenizers library raises bare ones
        raise UserError(f"{name} has no usable tokenizer ({str(error).strip().splitlines()[0]}); {remedy}") from None
    if len(set(tokenizer.get_vocab().values()) - set(tokenizer.all_special_ids)) < 2:  # made from no files at all
        raise UserError(f"{name} has no tokenizer; {remedy}")
    return tokenizer
