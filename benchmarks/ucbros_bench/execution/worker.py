"""A process that plays runs, and that can be killed alone.

The usual process pools lose all pending work when one worker crashes, cannot stop a single task, and cannot be
started inside a Dask worker.

This is the parent's side, and `worker_process` is the child's. The parent pickles each request to the child's
standard input, and reads the reply from its standard output.
"""

import contextlib
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from ucbros_bench.execution.shipping import Shipment
from ucbros_bench.execution.work import failed
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.user_code.snapshot import UserCode, running
from ucbros_bench.storage.outcome import RunOutcome
from ucbros_gym.core.checks import UsageError

# The child runs this with `python -c`. Its arguments are its scratch folder, and then the parent's import path.
_CHILD_PROGRAM = """
import sys
sys.path[:] = sys.argv[2:]
from ucbros_bench.execution.worker_process import serve
serve(sys.argv[1])
"""
# The parent runs this beside each worker, and keeps the pipe to its input open. If the parent dies, the pipe closes and
# this kills the worker. The worker cannot be relied on to notice by itself: an agent may never let go of the GIL.
_GUARDIAN_PROGRAM = """
import contextlib, os, shutil, signal, sys
sys.stdin.read()
with contextlib.suppress(OSError):
    os.killpg(int(sys.argv[1]), signal.SIGKILL) if hasattr(os, "killpg") else os.kill(int(sys.argv[1]), signal.SIGTERM)
shutil.rmtree(sys.argv[2], ignore_errors=True)
"""
# A process that crashes or runs out of time cannot reply, so it writes its traceback to this scratch file.
CRASH_LOG = "crash.txt"
# The child writes this in its crash log while it builds an agent, and takes it out again afterwards.
BUILDING_MARK = "While building the agent:\n"
# Building an agent does not count against a run's time limit, but one that hangs must still be stopped. It may take
# this many seconds, or this many times the run's limit if that is more.
_LEAST_BUILDING_SECONDS = 300.0
_BUILDING_TIMEOUTS = 10
# There may be a worker on every core, so numerical libraries should not start threads of their own.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# How long after a time limit a process is killed, if it has not stopped itself.
_GRACE_SECONDS = 1.0
# How long users' code is given to close its files and end its own processes.
_EXIT_SECONDS = 10.0
# What talking to a process raises once it has died.
_LOST_PROCESS_ERRORS = (EOFError, OSError, ValueError, pickle.UnpicklingError)


class Parcel(NamedTuple):
    """A setting or an entrant, pickled so that it can be sent to any number of workers.

    Attributes:
        identity: its identity, which shows whether a worker has it already.
        codes: a setting's code, which must be loaded before `content` is unpickled. An entrant's is inside `content`.
        owner: the same for two parcels whose code of the user's may share a process, or None if it has none.
        content: the pickle of the entrant, or of a setting's `Stage`.
    """

    identity: str
    codes: tuple[UserCode, ...]
    owner: str | None
    content: bytes


def pack(item: Setting | Entrant) -> Parcel:
    """Pickle a setting or an entrant for the workers. One that cannot be pickled raises `UsageError`."""
    needed_by_worker = item.stage if isinstance(item, Setting) else item
    try:
        with running(item.codes):
            content = cloudpickle.dumps(needed_by_worker)
    except Exception as error:  # pickling can raise anything
        raise UsageError(
            f"{item.label} cannot be sent to another process ({error}); use jobs=1 and no timeout."
        ) from None
    owner = item.identity if item.codes else None
    if isinstance(item, Setting):
        return Parcel(item.identity, item.codes, owner, content)
    return Parcel(item.identity, (), "the caller" if item.is_live else owner, content)


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """Kill a worker's process, and any processes that the agent started from it."""
    with contextlib.suppress(OSError, AttributeError):  # the group is already gone, or this is Windows, which has none
        os.killpg(process.pid, signal.SIGKILL)
    process.kill()


class Worker:
    """The parent's handle on one worker process, which starts when first needed, and again after it has died.

    On a cluster's machine, each process is first given the user's files as a `shipment`.
    """

    def __init__(self, shipment: Shipment | None = None) -> None:
        self._shipment = shipment
        self._process: subprocess.Popen[bytes] | None = None
        self._is_interrupted = False
        self._running = threading.Lock()
        # The identities of what the process holds, and the owners of the users' code that it has run.
        self._held_setting: str | None = None
        self._held_entrant: str | None = None
        self._owners: set[str] = set()

    def _start(self) -> "subprocess.Popen[bytes]":
        self._scratch = os.path.realpath(tempfile.mkdtemp(prefix="ucbros-"))
        self._held_setting = None
        self._held_entrant = None
        self._owners = set()
        process = subprocess.Popen(
            [sys.executable, "-c", _CHILD_PROGRAM, self._scratch, *map(os.path.abspath, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ONE_THREAD | dict(os.environ),  # the user's own settings win
            start_new_session=True,  # Ctrl-C is the parent's to handle
        )
        self._guardian = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _GUARDIAN_PROGRAM, str(process.pid), self._scratch],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        return process

    def _prepare_for(self, setting: Parcel, entrant: Parcel) -> None:
        """Have a process ready. An import cannot be undone, so one that has run other code is replaced."""
        owners = {parcel.owner for parcel in (setting, entrant) if parcel.owner is not None}
        if owners and self._owners and owners != self._owners:
            self._end_process()
        if self._process is None:
            self._process = self._start()
        self._owners |= owners

    def _ask(self, method: str, *arguments: Any) -> Any:
        """Call a method of the child's `_RequestHandler`, and wait for its result."""
        process = self._process
        assert process is not None
        assert process.stdin is not None
        assert process.stdout is not None
        pickle.dump((method, *arguments), process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        return pickle.load(process.stdout)

    def _load(self, setting: Parcel, entrant: Parcel) -> None:
        """Have the process hold this setting and entrant. A setting may be a whole log, so it is not sent twice."""
        holds_setting = self._held_setting == setting.identity
        holds_entrant = self._held_entrant == entrant.identity
        if holds_setting and holds_entrant:
            return
        if self._held_setting is None and self._shipment is not None:
            self._ask("receive", self._shipment)
        self._ask("load", None if holds_setting else setting, entrant)
        self._held_setting = setting.identity
        self._held_entrant = entrant.identity

    def run(
        self, setting: Parcel, entrant: Parcel, seeds: Sequence[int], timeout: float | None, is_rehearsal: bool = False
    ) -> list[RunOutcome]:
        """Play a task in the process, and return each seed's outcome. A crash or a timeout fails them all.

        `timeout` is in seconds for each seed. Loading, building and compiling do not count.
        """
        with self._running:
            if not self._is_interrupted:
                self._prepare_for(setting, entrant)
            # It is asked again, since an interruption cannot kill a process that is still being started.
            if self._is_interrupted:
                return failed(seeds, "The run was interrupted.")
            return self._run(setting, entrant, seeds, timeout, is_rehearsal)

    def _run(
        self, setting: Parcel, entrant: Parcel, seeds: Sequence[int], timeout: float | None, is_rehearsal: bool
    ) -> list[RunOutcome]:
        playing_seconds = (timeout or 0) * len(seeds)
        building_seconds = max(_LEAST_BUILDING_SECONDS, _BUILDING_TIMEOUTS * (timeout or 0))
        # At a limit the process writes down where it is, and exits. This timer kills one that fails to.
        kill_timer = threading.Timer(building_seconds + playing_seconds + _GRACE_SECONDS, _kill, args=[self._process])
        try:
            self._load(setting, entrant)
            if timeout is not None:
                kill_timer.start()
            limits = None if timeout is None else (building_seconds, playing_seconds)
            outcomes: list[RunOutcome] = self._ask("run", seeds, limits, is_rehearsal)
            return outcomes
        except _LOST_PROCESS_ERRORS:
            killed_by_timer = kill_timer.finished.is_set()
            status, crash_report = self._end_process(has_failed=True)
            # `faulthandler` starts its report with this word when a limit is the cause.
            if crash_report.startswith(f"{BUILDING_MARK}Timeout"):
                return failed(seeds, f"Building the agent timed out after {building_seconds:g} s.", crash_report)
            if killed_by_timer or crash_report.startswith("Timeout"):
                return failed(seeds, f"Timed out after {timeout:g} s.", crash_report)
            return failed(seeds, f"The process died with status {status}.", crash_report)
        finally:
            kill_timer.cancel()

    def _end_process(self, has_failed: bool = False) -> tuple[int, str]:
        """End the process, if there is one. Returns its exit status, and whatever it wrote in its crash log."""
        process = self._process
        self._process = None
        if process is None:
            return 0, ""
        try:
            if has_failed or self._owners:
                with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                    process.communicate(timeout=_EXIT_SECONDS)  # this closes its input, which tells it to exit
        finally:
            _kill(process)
        with contextlib.suppress(OSError), process:  # this closes the pipes
            self._guardian.kill()
        self._guardian.communicate()
        crash_log = Path(self._scratch, CRASH_LOG)
        crash_report = crash_log.read_text("utf-8", errors="replace") if crash_log.exists() else ""
        shutil.rmtree(self._scratch, ignore_errors=True)
        return process.wait(), crash_report

    def interrupt(self) -> None:
        """Make a `run` under way in another thread return, and refuse any more."""
        self._is_interrupted = True
        # Read once, since that thread may set it to None at any moment.
        process = self._process
        if process is not None and self._running.locked():
            _kill(process)

    def close(self) -> None:
        """End the process and delete its scratch folder, once any `run` under way has returned."""
        with self._running:
            self._end_process()
