"""Getting completions out of some servers, whatever befalls them: retries, takeovers and one deadline."""

import functools
import logging
import resource
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, wait
from typing import NamedTuple

from lambertloss.errors import UserError
from lambertloss.sampling.background import Worker
from lambertloss.sampling.interface import Dialogue, SamplerError
from lambertloss.sampling.servers.client import RESTART, Deadline, ProbeFault, ServerClient, ServerFault, Version

log = logging.getLogger(__name__)
DEADLINE_SHARE = 0.5  # of timeout_minutes
PATIENCE = 10  # while all servers are down, a pause may be this many times as long
SECOND_PROBE_PAUSE = 2.0
SPARE_FILES = 256


class Errand(NamedTuple):
    dialogue: Dialogue
    max_new_tokens: int
    temperature: float
    result: Future[None]


def allow_open_files(sockets: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= (needed := sockets + SPARE_FILES):
        return
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise UserError(
            f"{sockets} requests in flight need about {needed} open files, and the limit is {hard}; "
            "lower --sampler-batch, or raise the hard limit (ulimit -Hn)"
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


class Server:
    """Takes one version at a time, and finishes all its requests before it loads the next."""

    def __init__(self, client: ServerClient) -> None:
        self.client = client
        self.jobs = Worker()
        self.requests = Worker(client.recipe.sampler_batch)
        self.turn = threading.Lock()  # its own jobs, and those that it takes over
        self.held: Version | None = None
        self.is_suspect = False
        self.is_closed = False
        self.clock = (0.0, 0.0)  # seconds of finished work, and when the present work began, or 0

    def busy_seconds(self) -> float:
        finished, began = self.clock
        return finished + (began and time.monotonic() - began)

    def _load(self, version: Version) -> None:
        """A shared folder may show its files late, so a failed probe gets one more chance."""
        try:
            return self.client.load(version)
        except ProbeFault as fault:
            log.warning("%s: %s; loading them once more", self.client.url, fault)
        time.sleep(SECOND_PROBE_PAUSE)
        try:
            self.client.load(version)
        except ProbeFault as fault:
            remedy = f"See its log for weights that did not load, and {RESTART}"
            raise SamplerError(f"the server at {self.client.url} cannot be used: {fault}. {remedy}") from None

    def _draw(self, version: Version, errands: list[Errand]) -> None:
        faults: list[Exception] = []

        def fill(errand: Errand) -> None:
            """All its turns, so that they have one version. After a fault, another attempt goes on from there."""
            dialogue = errand.dialogue
            try:
                while not (faults or errand.result.done() or self.is_closed):
                    if request := dialogue.next_request():
                        dialogue.add(self.client.complete(version, request, errand.max_new_tokens, errand.temperature))
                        self.client.deadline.renew()
                    else:
                        errand.result.set_result(None)
            except Exception as fault:
                faults.append(fault)

        wait([self.requests.submit(functools.partial(fill, errand)) for errand in errands])
        if faults or self.is_closed:
            raise faults[0] if faults else SamplerError("the run is over")

    def attempt(self, version: Version, errands: list[Errand]) -> None:
        with self.turn:
            if self.is_closed:
                raise SamplerError("the run is over")
            self.clock = (self.clock[0], time.monotonic())
            try:
                if self.is_suspect:
                    self.client.check(passing=True)  # it may have come back as another model
                must_load = self.is_suspect or self.held != version
                self.is_suspect = True  # until all has gone well
                if must_load:
                    self._load(version)
                self._draw(version, errands)
                self.held, self.is_suspect = version, False
            except (LookupError, TypeError, ValueError) as error:
                raise ServerFault(f"a reply lacks a part ({error!r})") from None
            finally:
                self.clock = (self.busy_seconds(), 0.0)

    def close(self) -> None:
        self.is_closed = True
        self.jobs.close()
        self.requests.close()
        if self.client.adapter or self.turn.locked():
            self.client.release()


class Pool:
    def __init__(self, clients: Sequence[ServerClient], pauses: Sequence[float], timeout_minutes: float) -> None:
        """`pauses`: one before each retry."""
        self.servers, self.pauses = [Server(client) for client in clients], pauses
        self.deadline = Deadline(60 * timeout_minutes * DEADLINE_SHARE)
        for client in clients:
            client.deadline = self.deadline
        self.failure: Exception | None = None
        self.closed = threading.Event()

    def submit(self, number: int, version: Version, errands: list[Errand]) -> Future[None]:
        """To the server of that number, after its earlier work."""
        servers = self.servers[number:] + self.servers[:number]
        return servers[0].jobs.submit(functools.partial(self._run, servers, version, errands))

    def _run(self, servers: list[Server], version: Version, errands: list[Errand]) -> None:
        try:
            if self.failure is None:
                self.deadline.renew()
                self._with_retries(servers, version, errands)
        except Exception as error:
            self.failure = self.failure or error
        for errand in errands:
            if not errand.result.done():
                errand.result.set_exception(self.failure)

    def _pause(self, seconds: float) -> None:
        """A large model takes minutes to start, so no retry is spent soon on servers that are all down."""
        latest = time.monotonic() + PATIENCE * seconds
        self.closed.wait(min(seconds, self.deadline.left()))
        while (left := min(latest - time.monotonic(), self.deadline.left())) > 0 and not self.closed.is_set():
            if any(server.client.is_up() for server in self.servers):
                return
            self.closed.wait(min(left, 2))

    def _with_retries(self, servers: list[Server], version: Version, errands: list[Errand]) -> None:
        """Each round tries every server, its own first."""
        for rounds, pause in enumerate([*self.pauses, None], 1):
            for server in servers:
                url = server.client.url
                try:
                    return server.attempt(version, errands)
                except ServerFault as fault:
                    cause = str(fault)
                if not self.deadline.left():
                    raise SamplerError(
                        f"no completion has come for {self.deadline.seconds / 60:g} minutes, half of "
                        f"--timeout-minutes. The server at {url} last failed because {cause}; see its log"
                    )
                if server is not servers[-1] and not self.closed.is_set():
                    log.warning("%s: %s; another server takes its work over", url, cause)
            if pause is None or self.closed.is_set() or self.failure:
                raise SamplerError(
                    f"the server at {url} failed {rounds} times, last because {cause}. See its log, and that it can "
                    f"read {version.folder.parent}; for a slow one, raise --sampler-seconds"
                )
            log.warning("%s: %s; trying again in %g s, or once it is up", url, cause, pause)
            self._pause(pause)

    def close(self) -> None:
        self.closed.set()
        for server in self.servers:
            server.close()
