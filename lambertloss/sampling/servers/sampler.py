"""vLLM servers, which draw while the trainer works. Weights reach them through a folder."""

import collections
import hashlib
import secrets
import shutil
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any

from torch import Tensor

from lambertloss.errors import UserError
from lambertloss.sampling.interface import Completion, Dialogue, Request, SampledPolicy, SamplerError, options_of
from lambertloss.sampling.servers.client import ServerClient, Version
from lambertloss.sampling.servers.pool import Errand, Pool, allow_open_files
from lambertloss.sampling.vllm_setup import longest_sequence
from lambertloss.sampling.weight_files import write_weights

Order = tuple[Callable[[], Completion], Future[Completion]]  # a released name
MOST_VERSIONS = 3  # in the folder at once
FIRST_PAUSE, LONGEST_PAUSE = 2.0, 60.0
# Prose, sums and code, none of it repeated: a model that is sure of each token would hide any gap.
PROBE = (
    "1 + 2 = 3 and 4 + 5 = 9 are two sums that any model should know . A ferry leaves the harbour at seven, when the "
    "tide allows, and carries bread, letters and now and then a piano to the outer islands. Its captain keeps a book "
    "of what the weather did, and what the forecast had promised. Last winter the two agreed on 41 days out of 90. "
    "Suppose that each crossing takes t hours, and that the current adds or removes 3 km/h. Then 24 / (v + 3) + "
    "24 / (v - 3) = 6, so v^2 - 8v - 9 = 0 and the speed in still water is \\boxed{9}. We can check that: 2 hours "
    "out, and 4 hours back. def median(values): ordered = sorted(values); return ordered[len(ordered) // 2]. Why does "
    "this go wrong for an even count? Because it takes the upper of the two middle items, where their mean was wanted. "
    "Copper conducts better than iron, yet long cables are often made of aluminium, which is lighter and costs less. "
    "Die Katze schl\u00e4ft auf dem Fensterbrett. Il pleut depuis mardi. The integral of x e^x is (x - 1) e^x + C, as "
    "differentiating shows. In the end the committee chose neither plan, thanked everyone, and went to lunch."
)
_HEARTBEAT_SECONDS = 5.0


class _OneTurn:
    def __init__(self, request: Request) -> None:
        self.request = request
        self.result: Future[Completion] = Future()

    def next_request(self) -> Request | None:
        return None if self.result.done() else self.request

    def add(self, turn: Completion) -> None:
        self.result.set_result(turn)

    def pass_on_failure(self, errand: Future[None]) -> None:
        if not self.result.done():
            self.result.set_exception(errand.exception())


class ServerSampler:
    """All ranks call its methods together, but for `begin`, `submit` and `busy_seconds`, which are the first's."""

    def __init__(self, policy: SampledPolicy) -> None:
        recipe, self.policy, self.world = options_of(policy), policy, policy.world
        if not recipe.sampler_urls:
            raise UserError("sampler_urls is not set; start `lambertloss serve RECIPE`, and pass --sampler-urls URL")
        clients = [ServerClient(url, policy) for url in recipe.sampler_urls]
        self.world.on_first(lambda: allow_open_files(len(clients) * recipe.sampler_batch))
        self.world.on_first(lambda: [client.check() for client in clients])  # type: ignore[func-returns-value]
        pauses = [min(FIRST_PAUSE * 2 ** min(retry, 30), LONGEST_PAUSE) for retry in range(recipe.sampler_retries)]
        self._pool = Pool(clients if self.world.rank == 0 else [], pauses, recipe.timeout_minutes)
        self.servers = self._pool.servers
        # In a shared folder each run has a place of its own, where it finds what it left if it was killed.
        run = Path(recipe.output_dir).resolve()
        shared = Path(recipe.sampler_folder, "lambertloss-" + hashlib.sha256(bytes(run)).hexdigest()[:12])
        self.folder = shared.resolve() if recipe.sampler_folder else run / "sampler-weights"
        longest = longest_sequence(recipe, policy.model.config)
        self.probe = policy.tokenizer(PROBE, verbose=False)["input_ids"][: max(2, longest - 1)]
        self.versions: collections.deque[tuple[Version, list[Future[None]]]] = collections.deque()
        self.reported = 0.0

    def wait_for(self, futures: Callable[[], Iterable[Future[Any]]]) -> None:
        """The first rank's. It reports every few seconds, so the others' time limit cannot run out meanwhile."""
        while self.world.on_first(lambda: bool(wait(futures(), _HEARTBEAT_SECONDS).not_done)):
            pass

    def probe_gap(self, version: Version) -> float | None:
        """The largest among the servers that have loaded it."""
        gaps = (server.client.probe_gaps.get(version.folder.name) for server in self.servers)
        return max((gap for gap in gaps if gap is not None), default=None)

    def make_room(self) -> None:
        """Waits until the folder can take another version."""
        self.wait_for(lambda: self.versions[0][1] if len(self.versions) >= MOST_VERSIONS else [])
        while self.versions and all(job.done() for job in self.versions[0][1]):
            shutil.rmtree(self.versions.popleft()[0].folder, ignore_errors=True)

    def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> None:
        """Writes them. A server loads them when it has finished what came before."""
        self.make_room()
        folder, partial, failure = self.folder / f"version-{secrets.token_hex(8)}", self.folder / "partial", ""
        weights = iter(weights)
        if self.world.rank == 0:
            try:
                if not self.versions:
                    shutil.rmtree(self.folder, ignore_errors=True)
                write_weights(partial, weights, self.policy.adapter_config)
                partial.rename(folder)
            except OSError as error:
                shutil.rmtree(partial, ignore_errors=True)
                failure = f"the sampler's weights could not be written ({error}); make room, or set --sampler-folder"
        collections.deque(weights, maxlen=0)  # every rank takes part in gathering each tensor
        if failure := self.world.gather(failure)[0]:
            raise SamplerError(failure)
        version = Version(folder, self.probe, self.policy.logprobs_of(self.probe))
        if self.world.rank == 0:
            self.versions.append((version, []))

    def begin(
        self, dialogues: Sequence[Dialogue], openings: Sequence[Hashable], *, max_new_tokens: int, temperature: float
    ) -> list[Future[None]]:
        """With the newest weights. Dialogues with one opening go to one server, which then reads it once."""
        version, jobs = self.versions[-1]
        errands = [Errand(dialogue, max_new_tokens, temperature, Future()) for dialogue in dialogues]
        numbers: dict[Hashable, int] = {}
        shares: dict[int, list[Errand]] = collections.defaultdict(list)
        for errand, opening in zip(errands, openings, strict=True):
            shares[numbers.setdefault(opening, len(numbers)) % len(self.servers)].append(errand)
        jobs += [self._pool.submit(number, version, share) for number, share in shares.items()]
        return [errand.result for errand in errands]

    def submit(
        self, requests: Sequence[Request], *, max_new_tokens: int, temperature: float
    ) -> list[Future[Completion]]:
        """Likewise, for single requests."""
        dialogues, openings = list(map(_OneTurn, requests)), [tuple(request.prompt) for request in requests]
        errands = self.begin(dialogues, openings, max_new_tokens=max_new_tokens, temperature=temperature)
        for dialogue, errand in zip(dialogues, errands, strict=True):
            errand.add_done_callback(dialogue.pass_on_failure)
        return [dialogue.result for dialogue in dialogues]

    def generate(self, requests: Sequence[Request], *, max_new_tokens: int, temperature: float) -> list[Completion]:
        """All ranks' requests are in flight together."""
        by_rank, drawing = self.world.gather(list(requests)), []
        if self.world.rank == 0:
            everyones = [request for some in by_rank for request in some]
            drawing = self.submit(everyones, max_new_tokens=max_new_tokens, temperature=temperature)
        self.wait_for(lambda: drawing)
        start = sum(map(len, by_rank[: self.world.rank]))
        return self.world.on_first(lambda: [future.result() for future in drawing])[start : start + len(requests)]

    def busy_seconds(self) -> float:
        """That a server has spent loading and drawing since the last call, on average."""
        earlier, self.reported = self.reported, sum(server.busy_seconds() for server in self.servers)
        return (self.reported - earlier) / max(len(self.servers), 1)

    def sleep(self) -> None:
        pass

    def close(self) -> None:
        self._pool.close()
        if self.servers:
            shutil.rmtree(self.folder, ignore_errors=True)
