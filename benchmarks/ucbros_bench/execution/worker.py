"""A process that plays runs, and that can be killed alone.

The usual process pools lose all pending work when one worker crashes, cannot stop a single task, and cannot be
started inside a Dask worker.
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

_START = """
import sys
sys.path[:] = sys.argv[2:]
from ucbros_bench.execution.worker_process import serve
serve(sys.argv[1])
"""
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_GRACE_SECONDS = 1.0


class Parcel(NamedTuple):
    """A setting or an entrant, pickled once. `code` must run before it is unpickled."""

    identity: str
    code: UserCode | None
    content: bytes


def pack(item: Setting | Entrant) -> Parcel:
    try:
        content = (item.env, item.episodes) if isinstance(item, Setting) else item
        return Parcel(item.identity, item.code, cloudpickle.dumps(content))
    except Exception as error:  # pickling can raise anything
        raise UsageError(
            f"{item.label} cannot be sent to another process ({error}); use jobs=1 and no timeout."
        ) from None


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """With anything that the agent started."""
    with contextlib.suppress(OSError, AttributeError):  # already gone; or on Windows, which has no groups
        os.killpg(process.pid, signal.SIGKILL)
    process.kill()


class Worker:
    """The parent's handle. The process starts when first needed, and again after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._holds: tuple[str, str] = ("", "")
        self._codes: list[UserCode] = []
        self._stopped = False

    def _start(self) -> "subprocess.Popen[bytes]":
        descriptor, self._crash_log = tempfile.mkstemp(prefix="ucbros-", suffix=".txt")
        os.close(descriptor)
        self._holds, self._codes = ("", ""), []
        return subprocess.Popen(
            [sys.executable, "-c", _START, self._crash_log, *import_path()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ONE_THREAD | dict(os.environ),
            start_new_session=True,  # Ctrl-C is the parent's to handle
        )

    def _ask(self, *request: Any) -> Any:
        assert self._process is not None and self._process.stdin and self._process.stdout
        pickle.dump(request, self._process.stdin, pickle.HIGHEST_PROTOCOL)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def run(self, setting: Parcel, entrant: Parcel, seeds: Sequence[int], timeout: float | None) -> list[RunOutcome]:
        """Loading and compiling do not count against `timeout`, which is for each seed."""
        if self._stopped:
            return failed(seeds, "The run was interrupted.")
        codes = [code for code in (setting.code, entrant.code) if code is not None]
        new_codes = [code for code in codes if code not in self._codes]
        if any(code.shared_files(earlier) for code in new_codes for earlier in self._codes):
            self._bury()
        process = self._process = self._process or self._start()
        self._codes += [code for code in codes if code not in self._codes]
        limit = timeout and timeout * len(seeds)
        # At the limit the process records where it is and exits; the timer is for one that cannot.
        timer = threading.Timer((limit or 0) + _GRACE_SECONDS, _kill, [process])
        try:
            if self._holds != (setting.identity, entrant.identity):
                self._ask("load", None if self._holds[0] == setting.identity else setting, entrant, bool(limit))
                self._holds = setting.identity, entrant.identity
            if limit:
                timer.start()
            outcomes: list[RunOutcome] = self._ask("run", seeds, limit)
            return outcomes
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            late, (status, details) = timer.finished.is_set(), self._bury()
            if late or details.startswith("Timeout"):
                return failed(seeds, f"Timed out after {timeout:g} s.", details)
            return failed(seeds, f"The process died with status {status}.", details)
        finally:
            timer.cancel()

    def _bury(self) -> tuple[int, str]:
        process, self._process = self._process, None
        if process is None:
            return 0, ""
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            process.communicate(timeout=_GRACE_SECONDS)  # closing its input ends it
        _kill(process)
        try:
            with open(self._crash_log, errors="replace") as log:
                details = log.read()
            os.unlink(self._crash_log)
        except OSError:
            details = ""
        return process.wait(), details

    def interrupt(self) -> None:
        """Make a `run` under way in another thread return, and refuse any more."""
        self._stopped = True
        if (process := self._process) is not None:
            _kill(process)

    def close(self) -> None:
        self._bury()
