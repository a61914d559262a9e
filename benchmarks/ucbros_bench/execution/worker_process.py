"""The child's side of a `Worker`: it reads the parent's requests, plays runs, and sends back their outcomes."""

import faulthandler
import os
import pickle
import sys
from collections.abc import Sequence
from typing import IO, Any

from ucbros_bench.core.streams import make_output_forgiving
from ucbros_bench.execution import copies
from ucbros_bench.execution.shipping import Shipment
from ucbros_bench.execution.warm_up import warm_up
from ucbros_bench.execution.work import execute, failed_by, rehearse, with_inputs
from ucbros_bench.execution.worker import BUILDING_MARK, CRASH_LOG, Parcel
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Stage
from ucbros_bench.plan.user_code.reads import watching
from ucbros_bench.plan.user_code.snapshot import UserCode
from ucbros_bench.storage.outcome import RunOutcome

# The file descriptors of the standard streams.
_STDIN = 0
_STDOUT = 1
_STDERR = 2


class _RequestHandler:
    """Answers the parent's requests. It holds one setting and one entrant at a time."""

    def __init__(self, scratch: str) -> None:
        self._scratch = scratch
        self._crash_log = open(os.path.join(scratch, CRASH_LOG), "w", encoding="utf-8")  # noqa: SIM115
        faulthandler.enable(self._crash_log)
        self._uses_copy = False
        self._imported: set[UserCode] = set()
        self._stage: Stage | None = None
        self._load_error: Exception | None = None
        # Users' code is imported once, so what has noted its reads must be kept. Both are by a parcel's identity.
        self._setting_codes: dict[str, tuple[UserCode, ...]] = {}
        self._entrants_with_code: dict[str, Entrant] = {}

    def receive(self, shipment: Shipment) -> None:
        """Take a user's files, on a cluster's machine. This comes before any other request."""
        self._uses_copy = shipment.enter(self._scratch)

    def _import(self, codes: Sequence[UserCode]) -> None:
        for code in codes:
            if code not in self._imported:
                if self._uses_copy and not code.root.startswith(self._scratch):
                    copies.move_to_copy(code, self._scratch)
                code.search_path += copies.import_folders(code)
                code.import_here()
                self._imported.add(code)

    def load(self, setting: Parcel | None, entrant: Parcel) -> None:
        """Unpack an entrant, and a setting unless the last is to stay. An error becomes the outcome of their runs."""
        if setting is not None:
            # The parcel is kept because the parent will not send it again, even if unpacking it fails.
            self._setting_parcel = setting
            self._stage = None
        setting = self._setting_parcel
        setting_codes = self._setting_codes.setdefault(setting.identity, setting.codes)
        self._codes: tuple[Sequence[UserCode], Sequence[UserCode]] = (setting_codes, ())
        try:
            self._import(setting_codes)
            if self._stage is None:
                self._stage = pickle.loads(setting.content)
            self._entrant: Entrant = self._entrants_with_code.get(entrant.identity) or pickle.loads(entrant.content)
            if self._entrant.codes:
                self._entrants_with_code[entrant.identity] = self._entrant
            self._codes = (setting_codes, self._entrant.codes)
            self._import(self._entrant.codes)
            self._load_error = None
        except Exception as error:
            self._load_error = error

    def _start_timer(self, seconds: float, mark: str) -> None:
        """When the time is up, write `mark` and then the traceback to the crash log, and exit."""
        self._crash_log.seek(0)
        self._crash_log.truncate()
        self._crash_log.write(mark)
        self._crash_log.flush()
        # Unlike a timer in Python, this fires even while the agent is stuck in compiled code.
        faulthandler.dump_traceback_later(seconds, exit=True, file=self._crash_log)

    def _play(self, seeds: Sequence[int], limits: tuple[float, float] | None, is_rehearsal: bool) -> list[RunOutcome]:
        if self._load_error is not None:
            return failed_by(seeds, self._load_error)
        assert self._stage is not None
        is_delayed = getattr(self._stage.env, "is_delayed", False)

        def when_built(agent: Any) -> None:
            if limits is not None:
                warm_up(agent, is_delayed)
                self._start_timer(limits[1], mark="")

        if limits is not None:
            self._start_timer(limits[0], BUILDING_MARK)
        with watching([code.reads for codes in self._codes for code in codes]):
            outcomes = (rehearse if is_rehearsal else execute)(self._stage, self._entrant, seeds, when_built)
        faulthandler.cancel_dump_traceback_later()
        return outcomes

    def run(self, seeds: Sequence[int], limits: tuple[float, float] | None, is_rehearsal: bool) -> list[RunOutcome]:
        """Play what was last loaded. `limits` are the seconds for building the agent, and then for all its runs."""
        outcomes = self._play(seeds, limits, is_rehearsal)
        return with_inputs(outcomes, *self._codes, copy_folder=self._scratch)


def _take_over_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Move the pipes of requests and of replies off the standard streams, where an agent could spoil them."""
    requests = os.fdopen(os.dup(_STDIN), "rb")
    replies = os.fdopen(os.dup(_STDOUT), "wb")

    # From here on an agent reads nothing, and what it prints goes to standard error.
    os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN)
    os.dup2(_STDERR, _STDOUT)

    # The parent learns of this process's death when the reply pipe closes. A process that the agent forks would
    # hold that pipe open, so in such a process it is swapped for standard error.
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: os.dup2(_STDERR, replies.fileno()))
    return requests, replies


def serve(scratch: str) -> None:
    """Answer the parent's requests until it closes the pipe. Python then exits as usual, and closes users' files."""
    requests, replies = _take_over_pipes()
    make_output_forgiving()
    handler = _RequestHandler(scratch)
    while True:
        try:
            method, *arguments = pickle.load(requests)
        except (EOFError, pickle.UnpicklingError):
            return
        reply = getattr(handler, method)(*arguments)
        sys.stdout.flush()  # so that nothing the agent printed is lost if this process is killed later
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
