"""Flags that a command accepts and that would do nothing."""

import logging
from collections.abc import Iterable

from lambertloss.trainer.config import Recipe, flag
from lambertloss.trainer.keys import PARTIAL_COMMANDS, facts_of

log = logging.getLogger(__name__)


def warn_of_idle_flags(command: str, flags: Iterable[str], *recipes: Recipe) -> None:
    for key in flags:
        facts = facts_of(Recipe.model_fields[key])
        if command in PARTIAL_COMMANDS and command not in facts.commands:
            log.warning("%s has no effect on %s", flag(key), command)
        elif facts.acts and recipes and not any(map(facts.acts.holds, recipes)):
            log.warning("%s has no effect here: it acts only %s", flag(key), facts.acts.text)
