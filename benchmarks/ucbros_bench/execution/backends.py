"""Where tasks run: in this process, in local workers, or on a Dask cluster. Each yields tasks as they finish."""

import queue
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from ucbros_bench.execution.work import Task, execute, failed_by
from ucbros_bench.execution.worker import Parcel, Worker, pack
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Setting
from ucbros_bench.storage.outcome import RunOutcome
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError

# Each task as it finishes, with an outcome for each of its seeds. Closing the generator stops the work.
Finished = Generator[tuple[Task, list[RunOutcome]], None, None]

# How long to wait for a Dask scheduler before saying that its address is wrong.
_CONNECT_SECONDS = 10
# On a cluster's machines, this holds each Dask thread's own `Worker`.
_cluster_thread = threading.local()


def _parcels(tasks: Sequence[Task]) -> dict[str, Parcel]:
    """Every setting and entrant by its identity, pickled once however many tasks share it."""
    items: dict[str, Setting | Entrant] = {}
    for task in tasks:
        items[task.setting.identity] = task.setting
        items[task.entrant.identity] = task.entrant
    return {identity: pack(item) for identity, item in items.items()}


def in_process(tasks: Sequence[Task]) -> Finished:
    """Play tasks in this process, where nothing guards against a crash or a hang.

    Args:
        tasks: the tasks, which are played and yielded in this order.
    """
    for task in tasks:
        outcomes = execute(task.setting.env, task.setting.episodes, task.entrant, task.seeds)
        yield task, outcomes


def _shut_down(threads: ThreadPoolExecutor, workers: Sequence[Worker]) -> None:
    """Stop at once, even in mid-run, as after Ctrl-C."""
    threads.shutdown(wait=False, cancel_futures=True)
    # A thread cannot end while it waits for its worker, so the workers are killed before the threads are awaited.
    for worker in workers:
        worker.interrupt()
    threads.shutdown(wait=True)
    for worker in workers:
        worker.close()


def in_workers(tasks: Sequence[Task], jobs: int, timeout: float | None) -> Finished:
    """Play tasks in worker processes on this machine.

    Args:
        tasks: at least one task. They are yielded as they finish, in any order.
        jobs: the most processes to start.
        timeout: seconds allowed for each run, or None for no limit.
    """
    parcels = _parcels(tasks)
    workers = [Worker() for _ in range(min(jobs, len(tasks)))]
    idle_workers: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle_workers.put(worker)

    def run_on_idle_worker(task: Task) -> tuple[Task, list[RunOutcome]]:
        setting = parcels[task.setting.identity]
        entrant = parcels[task.entrant.identity]
        worker = idle_workers.get()
        try:
            return task, worker.run(setting, entrant, task.seeds, timeout)
        finally:
            idle_workers.put(worker)

    # The threads do no playing. Each one only waits for a worker's reply.
    threads = ThreadPoolExecutor(max_workers=len(workers))
    try:
        for future in as_completed(threads.submit(run_on_idle_worker, task) for task in tasks):
            yield future.result()
    finally:
        _shut_down(threads, workers)


def _run_on_cluster(setting: Parcel, entrant: Parcel, seeds: Sequence[int], timeout: float | None) -> list[RunOutcome]:
    """Each Dask thread drives a worker process of its own, so an agent that crashes or hangs does no harm to Dask."""
    if not hasattr(_cluster_thread, "worker"):
        _cluster_thread.worker = Worker()
    worker: Worker = _cluster_thread.worker
    return worker.run(setting, entrant, seeds, timeout)


def _hold(parcel: Parcel) -> Parcel:
    """A Dask task that does nothing, so that the cluster holds the parcel as its result."""
    return parcel


def _send_parcels(client: Any, tasks: Sequence[Task]) -> dict[str, Any]:
    """Send each setting and entrant to a Dask cluster once, and return their futures by identity."""
    # Dask can make a task's result again when a worker dies, whereas data from `client.scatter` would be lost.
    # `pure=False` stops it from taking two calls with equal arguments for one.
    held_parcels = {}
    for identity, parcel in _parcels(tasks).items():
        held_parcels[identity] = client.submit(_hold, parcel, pure=False)
    return held_parcels


def _submit_tasks(
    client: Any, tasks: Sequence[Task], held_parcels: dict[str, Any], timeout: float | None
) -> dict[Any, Task]:
    """Start the tasks on a Dask cluster, and return each by the future of its outcomes."""
    task_by_future = {}
    for task in tasks:
        setting = held_parcels[task.setting.identity]
        entrant = held_parcels[task.entrant.identity]
        future = client.submit(_run_on_cluster, setting, entrant, list(task.seeds), timeout, pure=False)
        task_by_future[future] = task
    return task_by_future


def on_cluster(tasks: Sequence[Task], address: str, timeout: float | None) -> Finished:
    """Play tasks on a Dask cluster.

    Args:
        tasks: the tasks. They are yielded as they finish, in any order.
        address: the scheduler's address, such as `tcp://127.0.0.1:8786`.
        timeout: seconds allowed for each run, or None for no limit.
    """
    checks.require_extra("distributed", extra="cluster")
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {address} ({error}); start one with `dask scheduler`."
        ) from None
    with client:
        held_parcels = _send_parcels(client, tasks)
        task_by_future = _submit_tasks(client, tasks, held_parcels, timeout)
        for future in distributed.as_completed(list(task_by_future), loop=client.loop):
            # Letting go of the future lets the cluster free its result.
            task = task_by_future.pop(future)
            try:
                outcomes = future.result()
            except (distributed.CancelledError, distributed.comm.CommClosedError):
                raise UsageError(f"The scheduler at {address} was lost; run the same command to resume.") from None
            except Exception as error:
                outcomes = failed_by(task.seeds, error)
            yield task, outcomes
