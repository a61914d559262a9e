"""Playing tasks on a Dask cluster. Each of its threads drives a worker process, so no agent can harm Dask itself."""

import contextlib
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ucbros_bench.execution.backends import Finished, pack_all
from ucbros_bench.execution.work import Task, failed_by
from ucbros_bench.execution.worker import Parcel, Worker
from ucbros_bench.storage.outcome import RunOutcome
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError

# How long to wait for a Dask scheduler before saying that its address is wrong.
_CONNECT_SECONDS = 10
# How often to look whether the scheduler has any workers.
_WATCH_SECONDS = 5.0

# On a cluster's machines: each Dask thread's `Worker`, and the command that it was started for.
_workers: dict[int, tuple[str, Worker]] = {}


def _release_reader() -> Callable[[], str]:
    """A function that names the ucbros-gym of the machine where it is called.

    Dask sends a nested function as its code, so this one works even on a machine whose release lacks this module.
    """

    def read_release() -> str:
        import importlib.metadata

        try:
            version = importlib.metadata.version("ucbros-gym")
            # Every release answers to this path.
            revision = importlib.import_module("ucbros_bench.identity").RESULTS_REVISION
        except ImportError:
            return "no ucbros-gym"
        return f"ucbros-gym {version} (results revision {revision})"

    return read_release


def _check_release(machine: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise UsageError(f"{machine} has {theirs}, but the command has {ours}. Install the same one everywhere.")


def _run_on_cluster(
    command: str, release: str, setting: Parcel, entrant: Parcel, seeds: Sequence[int], timeout: float | None
) -> list[RunOutcome]:
    _check_release("A Dask worker", _release_reader()(), release)  # it may have joined after the command began
    thread = threading.get_ident()
    # A process that served another command still holds what that one's code read when it was imported.
    if thread in _workers and _workers[thread][0] != command:
        _workers.pop(thread)[1].close()
    _, worker = _workers.setdefault(thread, (command, Worker()))
    return worker.run(setting, entrant, seeds, timeout)


def _end_command(command: str) -> None:
    """Stop the processes that a Dask worker started for a command, even in mid-run."""
    for served_command, worker in list(_workers.values()):
        if served_command == command:
            worker.interrupt()


def _hold(parcel: Parcel) -> Parcel:
    """A Dask task that does nothing, so that the cluster holds the parcel as its result."""
    return parcel


def _submit(client: Any, tasks: Sequence[Task], command: str, release: str, timeout: float | None) -> dict[Any, Task]:
    """Start the tasks, and return each by the future of its outcomes."""
    # Dask can make a task's result again when a worker dies, whereas data from `client.scatter` would be lost.
    # `pure=False` stops it from taking two calls with equal arguments for one.
    held = {identity: client.submit(_hold, parcel, pure=False) for identity, parcel in pack_all(tasks).items()}
    task_by_future = {}
    for task in tasks:
        parcels = held[task.setting.identity], held[task.entrant.identity]
        future = client.submit(_run_on_cluster, command, release, *parcels, list(task.seeds), timeout, pure=False)
        task_by_future[future] = task
    return task_by_future


@contextlib.contextmanager
def _saying_when_idle(client: Any, address: str) -> Iterator[None]:
    """Warn whenever the scheduler is left with no worker. That is no error: many clusters start them on demand."""
    is_over = threading.Event()

    def watch() -> None:
        has_said = False
        while not is_over.wait(_WATCH_SECONDS):
            try:
                is_idle = not client.nthreads()
            except Exception:  # the main thread reports a lost scheduler
                return
            if is_idle and not has_said:
                message = f"The scheduler at {address} has no worker. Waiting; start one with `dask worker {address}`."
                warnings.warn(message, stacklevel=1)
            has_said = is_idle

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()


def on_cluster(tasks: Sequence[Task], address: str, timeout: float | None) -> Finished:
    """Play tasks on a Dask cluster, in processes that have served no other command.

    Args:
        tasks: the tasks. They are yielded as they finish, in any order.
        address: the scheduler's address, such as `tcp://127.0.0.1:8786`.
        timeout: seconds allowed for each run, or None for no limit.

    Raises:
        UsageError: if the scheduler cannot be reached, or any machine has another version of ucbros-gym.
    """
    checks.require_extra("distributed", extra="cluster")
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {address} ({error}); start one with `dask scheduler`."
        ) from None
    command = uuid.uuid4().hex
    read_release = _release_reader()
    release = read_release()
    lost_errors = (distributed.CancelledError, distributed.comm.CommClosedError)
    with client, _saying_when_idle(client, address):
        _check_release("The Dask scheduler", client.run_on_scheduler(read_release), release)
        for worker_address, theirs in client.run(read_release, on_error="ignore").items():
            _check_release(f"The Dask worker at {worker_address}", theirs, release)
        task_by_future = _submit(client, tasks, command, release, timeout)
        try:
            for future in distributed.as_completed(list(task_by_future), loop=client.loop):
                # Letting go of the future lets the cluster free its result.
                task = task_by_future.pop(future)
                try:
                    outcomes = future.result()
                except lost_errors:
                    raise UsageError(f"The scheduler at {address} was lost; run the same command to resume.") from None
                except UsageError:
                    raise
                except Exception as error:
                    outcomes = failed_by(task.seeds, error)
                yield task, outcomes
        finally:
            if client.status == "running":
                with contextlib.suppress(OSError, *lost_errors):
                    client.run(_end_command, command, on_error="ignore")
