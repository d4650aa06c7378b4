"""vLLM servers, which draw while the trainer works. Weights reach them through a folder."""

import collections
import functools
import hashlib
import itertools
import logging
import secrets
import shutil
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from pathlib import Path

from torch import Tensor

from lambertloss.errors import UserError
from lambertloss.sampling.background import Worker
from lambertloss.sampling.interface import Completion, Request, SampledPolicy, SamplerError
from lambertloss.sampling.server_client import ServerClient, ServerFault, Version
from lambertloss.sampling.weight_files import write_weights

log = logging.getLogger(__name__)
MOST_VERSIONS = 3  # in the folder at once
FIRST_PAUSE, LONGEST_PAUSE = 2.0, 60.0
PROBE = "1 + 2 = 3 and 4 + 5 = 9 are two sums that any model should know ."

Order = tuple[Callable[[], Completion], Future[Completion]]


class _Server:
    """Takes one version at a time, and finishes all its requests before it loads the next."""

    def __init__(self, client: ServerClient) -> None:
        self.client, self.jobs, self.requests = client, Worker(), Worker(client.recipe.sampler_batch)
        self.held: Version | None = None
        self.failure: Exception | None = None
        self.closed = threading.Event()
        self.clock = (0.0, 0.0)  # seconds of finished work, and when the present work began, or 0

    def busy_seconds(self) -> float:
        finished, began = self.clock
        return finished + (began and time.monotonic() - began)

    def _attempt(self, version: Version, orders: list[Order]) -> None:
        if self.held != version:
            self.client.load(version)
        self.held, faults = None, list[Exception]()

        def fill(draw: Callable[[], Completion], future: Future[Completion]) -> None:
            try:
                if not (faults or future.done()):
                    future.set_result(draw())
            except Exception as fault:
                faults.append(fault)

        wait([self.requests.submit(functools.partial(fill, *order)) for order in orders])
        if faults:
            raise faults[0]
        self.held = version

    def _with_retries(self, version: Version, orders: list[Order]) -> None:
        url, retries = self.client.url, self.client.recipe.sampler_retries
        for attempt in range(retries + 1):
            try:
                if attempt:
                    self.client.check(passing=True)  # it may have come back as another model
                return self._attempt(version, orders)
            except (ServerFault, LookupError, TypeError, ValueError) as fault:
                cause = str(fault) if isinstance(fault, ServerFault) else f"a reply lacks a part ({fault!r})"
            self.held, pause = None, min(FIRST_PAUSE * 2**attempt, LONGEST_PAUSE)
            if attempt < retries and not self.closed.is_set():
                log.warning("%s: %s; trying again in %g s", url, cause, pause)
                self.closed.wait(pause)
            if self.closed.is_set():
                break
        raise SamplerError(
            f"the server at {url} failed {retries + 1} times, last because {cause}. See its log, and that it can read "
            f"{version.folder.parent}; for a slow one, raise --sampler-seconds"
        )

    def run(self, version: Version, orders: list[Order]) -> None:
        self.clock = (self.clock[0], time.monotonic())
        try:
            if self.failure is None:
                self._with_retries(version, orders)
        except Exception as error:
            self.failure = error
        self.clock = (self.busy_seconds(), 0.0)
        for _, future in orders:
            if not future.done():
                future.set_exception(self.failure)

    def close(self) -> None:
        self.closed.set()
        self.jobs.close()
        self.requests.close()
        self.client.unload_adapter()


class ServerSampler:
    """All ranks call its methods together, but for `submit` and `busy_seconds`, which are the first rank's."""

    def __init__(self, policy: SampledPolicy) -> None:
        recipe, self.policy, self.world = policy.recipe, policy, policy.world
        if not recipe.sampler_urls:
            raise UserError("sampler_urls is not set; start `lambertloss serve RECIPE`, and pass --sampler-urls URL")
        clients = [ServerClient(url, policy) for url in recipe.sampler_urls]
        self.world.on_first(lambda: [client.check() for client in clients])  # type: ignore[func-returns-value]
        self.servers = [_Server(client) for client in clients] if self.world.rank == 0 else []
        # In a shared folder each run has a place of its own, where it finds what it left if it was killed.
        run = Path(recipe.output_dir).resolve()
        shared = Path(recipe.sampler_folder, "lambertloss-" + hashlib.sha256(bytes(run)).hexdigest()[:12])
        self.folder = shared.resolve() if recipe.sampler_folder else run / "sampler-weights"
        self.probe = policy.tokenizer(PROBE)["input_ids"][: max(2, recipe.max_prompt_tokens)]
        self.versions: collections.deque[tuple[Version, list[Future[None]]]] = collections.deque()
        self.reported = 0.0

    def _remove_finished(self) -> None:
        while self.versions and (len(self.versions) >= MOST_VERSIONS or all(job.done() for job in self.versions[0][1])):
            version, jobs = self.versions.popleft()
            wait(jobs)
            shutil.rmtree(version.folder, ignore_errors=True)

    def make_room(self) -> None:
        """Waits until the folder can take another version."""
        self.world.on_first(self._remove_finished)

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

    def submit(
        self, requests: Sequence[Request], *, max_new_tokens: int, temperature: float
    ) -> list[Future[Completion]]:
        """For the newest weights. Requests with one prompt go to one server, which then reads it once."""
        (version, jobs), futures = self.versions[-1], [Future[Completion]() for _ in requests]
        turns = itertools.accumulate(a.prompt != b.prompt for a, b in itertools.pairwise([*requests[:1], *requests]))
        shares: dict[_Server, list[Order]] = collections.defaultdict(list)
        for turn, request, future in zip(turns, requests, futures, strict=True):
            server = self.servers[turn % len(self.servers)]
            draw = functools.partial(server.client.complete, version, request, max_new_tokens, temperature)
            shares[server].append((draw, future))
        jobs += [
            server.jobs.submit(functools.partial(server.run, version, orders)) for server, orders in shares.items()
        ]
        return futures

    def generate(self, requests: Sequence[Request], *, max_new_tokens: int, temperature: float) -> list[Completion]:
        by_rank = self.world.gather(list(requests))

        def for_all() -> list[list[Completion]]:
            drawing = [self.submit(some, max_new_tokens=max_new_tokens, temperature=temperature) for some in by_rank]
            return [[future.result() for future in some] for some in drawing]

        return self.world.on_first(for_all)[self.world.rank]

    def busy_seconds(self) -> float:
        """That a server has spent loading and drawing since the last call, on average."""
        earlier, self.reported = self.reported, sum(server.busy_seconds() for server in self.servers)
        return (self.reported - earlier) / max(len(self.servers), 1)

    def sleep(self) -> None:
        pass

    def close(self) -> None:
        for server in self.servers:
            server.close()
        if self.servers:
            shutil.rmtree(self.folder, ignore_errors=True)
