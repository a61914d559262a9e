"""The child's side of a `Worker`: it reads the parent's requests, plays runs, and sends back their outcomes."""

import contextlib
import faulthandler
import os
import pickle
import queue
import sys
import threading
from collections.abc import Sequence
from typing import IO, Any

from ucbros_bench.core.streams import make_output_forgiving
from ucbros_bench.execution.work import execute, failed_by, with_inputs
from ucbros_bench.execution.worker import BUILDING_MARK, Parcel
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Stage
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_bench.play.warm_up import warm_up
from ucbros_bench.storage.outcome import RunOutcome

# The file descriptors of the standard streams.
_STDIN = 0
_STDOUT = 1
_STDERR = 2


def _listen(requests: IO[bytes], inbox: "queue.SimpleQueue[Any]", crash_log: str) -> None:
    """Pass the parent's requests to the main thread, and end the process when the parent closes the pipe or dies.

    This has a thread of its own so that it notices even while a run is being played.
    """
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        with contextlib.suppress(OSError):
            os.unlink(crash_log)
        sys.stdout.flush()
        os._exit(0)  # `sys.exit` would end only this thread


def _unpack(parcel: Parcel) -> Any:
    with running(parcel.codes):
        return pickle.loads(parcel.content)


class _RequestHandler:
    """Answers the parent's two requests, `load` and `run`. It holds one setting and one entrant at a time."""

    def __init__(self, crash_log: IO[str]) -> None:
        self._crash_log = crash_log
        self._stage: Stage | None = None
        self._entrant_parcel: Parcel | None = None
        self._load_error: Exception | None = None

    def load(self, setting: Parcel | None, entrant: Parcel) -> None:
        """Unpack what the next runs will play. An error is kept, and given as the outcome of each of those runs.

        Args:
            setting: the setting, or None to keep the last one sent.
            entrant: the entrant.
        """
        if setting is not None:
            # The parcel is kept because the parent will not send it again, even if unpacking it fails.
            self._setting_parcel = setting
            self._stage = None
        # An agent that plays several settings is imported once.
        is_new_entrant = self._entrant_parcel is None or self._entrant_parcel.identity != entrant.identity
        try:
            if self._stage is None:
                self._stage = _unpack(self._setting_parcel)
            if is_new_entrant:
                self._entrant: Entrant = _unpack(entrant)
                for code in self._entrant.codes:
                    code.load()
                self._entrant_parcel = entrant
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

    def run(self, seeds: Sequence[int], limits: tuple[float, float] | None) -> list[RunOutcome]:
        """Play what was last loaded, and return an outcome for each seed.

        Args:
            seeds: a seed for each run.
            limits: the seconds allowed for building the agent, and then for all its runs; or None for no limits.
        """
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
        setting_codes = self._setting_parcel.codes
        with running([*setting_codes, *self._entrant.codes]):
            outcomes = execute(self._stage, self._entrant, seeds, when_built)
            faulthandler.cancel_dump_traceback_later()
            return with_inputs(outcomes, setting_codes, self._entrant.codes)


def _take_over_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Move the parent's two pipes off standard input and output, where an agent that reads or prints would spoil them.

    Returns:
        The pipe that requests come from, and the pipe that replies go to.
    """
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


def serve(crash_log: str) -> None:
    """Answer the parent's requests until it closes the pipe, at which the process exits. This never returns.

    Args:
        crash_log: the path of the file that gets the traceback if this process crashes or runs out of time.
    """
    requests, replies = _take_over_pipes()
    make_output_forgiving()
    crash_log_file = open(crash_log, "w", encoding="utf-8")  # noqa: SIM115
    faulthandler.enable(crash_log_file)

    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    listener = threading.Thread(target=_listen, args=(requests, inbox, crash_log), daemon=True)
    listener.start()

    handler = _RequestHandler(crash_log_file)
    while True:
        method, *arguments = inbox.get()
        reply = getattr(handler, method)(*arguments)
        sys.stdout.flush()  # so that nothing the agent printed is lost if this process is killed later
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
