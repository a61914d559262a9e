"""A process that plays runs, and that can be killed alone.

The usual process pools lose all pending work when one worker crashes, cannot stop a single task, and cannot be
started inside a Dask worker.

This is the parent's side, and `worker_process` is the child's. The parent pickles each request to the child's
standard input, and reads the reply from its standard output.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import cloudpickle

from ucbros_bench.execution.work import failed
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.user_code import UserCode, import_path
from ucbros_bench.storage.outcome import RunOutcome
from ucbros_gym.core.checks import UsageError

# The child runs this with `python -c`. Its arguments are the crash log's path, and then the parent's import path.
_CHILD_PROGRAM = """
import sys
sys.path[:] = sys.argv[2:]
from ucbros_bench.execution.worker_process import serve
serve(sys.argv[1])
"""
# There may be a worker on every core, so numerical libraries should not start threads of their own.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# How long a process is given to exit by itself before it is killed.
_GRACE_SECONDS = 1.0
# What talking to a process raises once it has died.
_LOST_PROCESS_ERRORS = (EOFError, OSError, ValueError, pickle.UnpicklingError)


class Parcel(NamedTuple):
    """A setting or an entrant, pickled so that it can be sent to any number of workers.

    Attributes:
        identity: its identity, which shows whether a worker has it already.
        code: the user's code, which must be loaded before `content` is unpickled.
        content: the pickle of the entrant, or of a setting's `(env, episodes)`.
    """

    identity: str
    code: UserCode | None
    content: bytes


def pack(item: Setting | Entrant) -> Parcel:
    """Pickle a setting or an entrant for the workers.

    Args:
        item: what to send. One that cannot be pickled raises `UsageError`.
    """
    needed_by_worker = (item.env, item.episodes) if isinstance(item, Setting) else item
    try:
        content = cloudpickle.dumps(needed_by_worker)
    except Exception as error:  # pickling can raise anything
        raise UsageError(
            f"{item.label} cannot be sent to another process ({error}); use jobs=1 and no timeout."
        ) from None
    return Parcel(item.identity, item.code, content)


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """Kill a worker's process, and any processes that the agent started from it."""
    with contextlib.suppress(OSError, AttributeError):  # the group is already gone, or this is Windows, which has none
        os.killpg(process.pid, signal.SIGKILL)
    process.kill()


class Worker:
    """The parent's handle on one worker process, which starts when first needed, and again after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._is_interrupted = False
        # What the process has been sent: the identities that it holds, and all the users' code that it has run.
        self._held_setting: str | None = None
        self._held_entrant: str | None = None
        self._loaded_codes: list[UserCode] = []

    def _start(self) -> "subprocess.Popen[bytes]":
        # A process that crashes or runs out of time cannot reply, so it writes its traceback to this file instead.
        descriptor, self._crash_log = tempfile.mkstemp(prefix="ucbros-", suffix=".txt")
        os.close(descriptor)
        self._held_setting = None
        self._held_entrant = None
        self._loaded_codes = []
        return subprocess.Popen(
            [sys.executable, "-c", _CHILD_PROGRAM, self._crash_log, *import_path()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ONE_THREAD | dict(os.environ),  # the user's own settings win
            start_new_session=True,  # Ctrl-C is the parent's to handle
        )

    def _clashes_with_loaded_code(self, code: UserCode) -> bool:
        if code in self._loaded_codes:
            return False
        return any(code.shared_files(loaded) for loaded in self._loaded_codes)

    def _process_for(self, codes: Sequence[UserCode]) -> "subprocess.Popen[bytes]":
        """The process to run this code in. It is a new one if the old has imported other files of the same names."""
        if any(self._clashes_with_loaded_code(code) for code in codes):
            self._end_process()
        if self._process is None:
            self._process = self._start()
        self._loaded_codes += [code for code in codes if code not in self._loaded_codes]
        return self._process

    def _ask(self, method: str, *arguments: Any) -> Any:
        """Call a method of the child's `_RequestHandler`, and wait for its result."""
        process = self._process
        assert process is not None and process.stdin and process.stdout
        pickle.dump((method, *arguments), process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        return pickle.load(process.stdout)

    def _load(self, setting: Parcel, entrant: Parcel, warm_up: bool) -> None:
        """Have the process hold this setting and entrant. A setting may be a whole log, so it is not sent twice."""
        holds_setting = self._held_setting == setting.identity
        holds_entrant = self._held_entrant == entrant.identity
        if holds_setting and holds_entrant:
            return
        new_setting = None if holds_setting else setting
        self._ask("load", new_setting, entrant, warm_up)
        self._held_setting = setting.identity
        self._held_entrant = entrant.identity

    def run(self, setting: Parcel, entrant: Parcel, seeds: Sequence[int], timeout: float | None) -> list[RunOutcome]:
        """Play a task in the process, and wait for it. A crash or a timeout fails all the task's runs.

        Args:
            setting: the setting, from `pack`.
            entrant: the entrant, from `pack`.
            seeds: a seed for each run.
            timeout: seconds allowed for each seed, or None for no limit. Loading and compiling do not count.

        Returns:
            An outcome for each seed, in their order.
        """
        if self._is_interrupted:
            return failed(seeds, "The run was interrupted.")
        codes = [code for code in (setting.code, entrant.code) if code is not None]
        process = self._process_for(codes)

        # At the limit the process writes down where it is, and exits. This timer kills one that fails to.
        limit_seconds = timeout * len(seeds) if timeout else None
        kill_timer = threading.Timer((limit_seconds or 0) + _GRACE_SECONDS, _kill, args=[process])
        try:
            self._load(setting, entrant, warm_up=limit_seconds is not None)
            if limit_seconds is not None:
                kill_timer.start()
            outcomes: list[RunOutcome] = self._ask("run", seeds, limit_seconds)
            return outcomes
        except _LOST_PROCESS_ERRORS:
            killed_by_timer = kill_timer.finished.is_set()
            status, crash_report = self._end_process()
            # `faulthandler` starts its report with this word when the limit is the cause.
            if killed_by_timer or crash_report.startswith("Timeout"):
                return failed(seeds, f"Timed out after {timeout:g} s.", crash_report)
            return failed(seeds, f"The process died with status {status}.", crash_report)
        finally:
            kill_timer.cancel()

    def _take_crash_report(self) -> str:
        """Read the crash log and delete it. A process that ends normally has deleted it already."""
        try:
            with open(self._crash_log, errors="replace") as log:
                report = log.read()
            os.unlink(self._crash_log)
        except OSError:
            return ""
        return report

    def _end_process(self) -> tuple[int, str]:
        """End the process, if there is one. Returns its exit status, and whatever it wrote in its crash log."""
        process = self._process
        self._process = None
        if process is None:
            return 0, ""
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            process.communicate(timeout=_GRACE_SECONDS)  # this closes its input, which tells it to exit
        _kill(process)
        crash_report = self._take_crash_report()
        return process.wait(), crash_report

    def interrupt(self) -> None:
        """Make a `run` under way in another thread return, and refuse any more."""
        self._is_interrupted = True
        # Read once, since that thread may set it to None at any moment.
        process = self._process
        if process is not None:
            _kill(process)

    def close(self) -> None:
        """End the process and delete its crash log. No `run` may be under way."""
        self._end_process()
