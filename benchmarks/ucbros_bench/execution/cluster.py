"""Playing tasks on a Dask cluster. Each of its threads drives a worker process, so no agent can harm Dask itself."""

import asyncio
import contextlib
import threading
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ucbros_bench.execution.backends import Finished, in_workers, pack_all
from ucbros_bench.execution.shipping import REMEDY, Inspector, Shipment, files_read, first_unread, pack_files
from ucbros_bench.execution.work import Task, failed_by
from ucbros_bench.execution.worker import Parcel, Worker
from ucbros_bench.storage.outcome import RunOutcome
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError

# How long to wait for a Dask scheduler before saying that its address is wrong.
_CONNECT_SECONDS = 10
# How often to look whether the scheduler has any workers.
_WATCH_SECONDS = 5.0

# A task's setting, entrant and seeds.
_SentTask = tuple[Parcel, Parcel, Sequence[int]]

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


class Preparations(NamedTuple):
    """The user's files, and by `Task.code_key` the tasks that were rehearsed here, and the files that those read."""

    shipment: Shipment
    inspector: Inspector
    rehearsals: dict[tuple[str, ...], list[Task]]
    reads: dict[tuple[str, ...], dict[Path, str | None]]


def prepare(tasks: Sequence[Task], jobs: int, timeout: float | None) -> Preparations:
    """Rehearse users' code on each of its settings, in up to `jobs` processes on this machine, and pack its files."""
    one_for_each_pair = {(task.setting.identity, task.entrant.identity): task for task in tasks if task.code_key}
    # In this order, a process is seldom replaced.
    to_rehearse = sorted(one_for_each_pair.values(), key=lambda task: task.code_key)
    rehearsals = defaultdict(list)
    reads: dict[tuple[str, ...], dict[Path, str | None]] = defaultdict(dict)
    if to_rehearse:
        with contextlib.closing(in_workers(to_rehearse, jobs, timeout, is_rehearsal=True)) as finished:
            for task, (outcome, *_) in finished:
                if outcome.error is not None:
                    message = f"{task.entrant.label!r} could not be rehearsed here, so only its own folder is sent"
                    warnings.warn(f"{message}: {outcome.error}", stacklevel=1)
                    continue
                rehearsals[task.code_key].append(task)
                reads[task.code_key] |= files_read(task, outcome)
    codes = {code: None for task in to_rehearse for code in (*task.setting.codes, *task.entrant.codes)}
    all_reads = {path: digests[path] for digests in reads.values() for path in digests}
    shipment = pack_files(list(codes), all_reads)
    return Preparations(shipment, Inspector(shipment, all_reads), rehearsals, reads)


def _worker_for(command: str, shipment: Shipment) -> Worker:
    thread = threading.get_ident()
    # A process that served another command still holds what that one's code read when it was imported.
    if thread in _workers and _workers[thread][0] != command:
        _workers.pop(thread)[1].close()
    _, worker = _workers.setdefault(thread, (command, Worker(shipment)))
    return worker


def _run_on_cluster(
    command: str,
    release: str,
    shipment: Shipment,
    timeout: float | None,
    task: _SentTask,
    rehearsals: list[_SentTask],
    rehearsal_reads: dict[Path, str | None],
) -> list[RunOutcome]:
    _check_release("A Dask worker", _release_reader()(), release)  # it may have joined after the command began
    worker = _worker_for(command, shipment)
    outcomes = worker.run(*task, timeout)
    if outcomes[0].inputs and first_unread(rehearsal_reads, outcomes[0]) is not None:
        # This run may simply have had no need of the file, so see whether the rehearsals get it here.
        for rehearsal in rehearsals:
            rehearsed, *_ = worker.run(*rehearsal, timeout, is_rehearsal=True)
        unread = first_unread(rehearsal_reads, rehearsed)  # an outcome has all that its process has read
        if unread is not None:
            raise UsageError(f"Your code reads {unread} here, but does not get it on the cluster. {REMEDY}")
    return outcomes


async def _end_command(command: str) -> None:
    """Stop the processes that a Dask worker started for a command, even in mid-run, and delete their files."""
    own_workers = {thread: worker for thread, (served, worker) in list(_workers.items()) if served == command}
    for thread, worker in own_workers.items():
        worker.interrupt()
        # This lets go of the shipment, and leaves a worker that refuses any task which is still on its way.
        _workers[thread] = (command, Worker())
        _workers[thread][1].interrupt()
    for worker in own_workers.values():
        await asyncio.to_thread(worker.close)  # Dask calls this in its event loop, which must not wait


def _hold(item: Any) -> Any:
    """A Dask task that does nothing, so that the cluster holds the item as its result."""
    return item


def _submit(
    client: Any, tasks: Sequence[Task], prepared: Preparations, release: str, command: str, timeout: float | None
) -> dict[Any, Task]:
    """Start the tasks, and return each by the future of its outcomes."""
    # Dask can make a task's result again when a worker dies, whereas data from `client.scatter` would be lost.
    # `pure=False` stops it from taking two calls with equal arguments for one.
    held = {identity: client.submit(_hold, parcel, pure=False) for identity, parcel in pack_all(tasks).items()}
    shipment = client.submit(_hold, prepared.shipment, pure=False)

    def sent(task: Task) -> _SentTask:
        return held[task.setting.identity], held[task.entrant.identity], list(task.seeds)

    task_by_future = {}
    for task in tasks:
        rehearsals = [sent(rehearsal) for rehearsal in prepared.rehearsals[task.code_key]]
        arguments = (command, release, shipment, timeout, sent(task), rehearsals, prepared.reads[task.code_key])
        task_by_future[client.submit(_run_on_cluster, *arguments, pure=False)] = task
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


def on_cluster(tasks: Sequence[Task], address: str, timeout: float | None, prepared: Preparations) -> Finished:
    """Play tasks on a Dask cluster, in processes that have served no other command. They are yielded in any order.

    Raises `UsageError` if the scheduler cannot be reached, or a machine has another ucbros-gym or other files.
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
        task_by_future = _submit(client, tasks, prepared, release, command, timeout)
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
                prepared.inspector.check(task, outcomes)
                yield task, outcomes
        finally:
            if client.status == "running":
                with contextlib.suppress(OSError, *lost_errors):
                    client.run(_end_command, command, on_error="ignore")
