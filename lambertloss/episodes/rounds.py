"""Playing episodes with a sampler that draws a batch at a time."""

import contextlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

from lambertloss.episodes.episode import Episode
from lambertloss.sampling import Completion, Request
from lambertloss.sampling.background import in_background

GRACE_SECONDS = 0.25  # that a round waits for tools. Quicker ones leave the batches, and so all rounding, repeatable


def _ask(episode: Episode) -> Future[Request | None]:
    toolbox = episode.rules.toolbox
    if toolbox and toolbox.options.tool_seconds:
        return in_background(episode.next_request)
    future: Future[Request | None] = Future()
    future.set_result(episode.next_request())
    return future


def play(episodes: Sequence[Episode], generate: Callable[[list[Request]], list[Completion]]) -> None:
    """Each round draws a turn for those that are ready. There is always a first, since ranks may draw it together."""
    with contextlib.chdir(os.curdir):  # a tool may leave the run's folder
        asked, is_first = {episode: _ask(episode) for episode in episodes}, True
        while asked or is_first:
            wait(asked.values(), timeout=None if is_first else GRACE_SECONDS)
            wait(asked.values(), return_when=FIRST_COMPLETED)
            ready = [episode for episode, future in asked.items() if future.done()]
            requests = {episode: request for episode in ready if (request := asked.pop(episode).result())}
            if requests or is_first:
                for episode, turn in zip(requests, generate(list(requests.values())), strict=True):
                    episode.add(turn)
                    asked[episode] = _ask(episode)
            is_first = False
