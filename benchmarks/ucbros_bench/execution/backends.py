"""Where tasks run: in this process, in local workers, or on a Dask cluster. Each yields tasks as they finish."""

import queue
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from ucbros_bench.execution.work import Task, execute, failed_by
from ucbros_bench.execution.worker import Parcel, Worker, pack
from ucbros_bench.storage.outcome import RunOutcome
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError

Finished = Generator[tuple[Task, list[RunOutcome]], None, None]
_CONNECT_SECONDS = 10
_cluster_thread = threading.local()


def _parcels(tasks: Sequence[Task]) -> dict[str, Parcel]:
    items = {item.identity: item for task in tasks for item in (task.setting, task.entrant)}
    return {identity: pack(item) for identity, item in items.items()}


def in_process(tasks: Sequence[Task]) -> Finished:
    for task in tasks:
        yield task, execute(task.setting.env, task.setting.episodes, task.entrant, task.seeds)


def in_workers(tasks: Sequence[Task], jobs: int, timeout: float | None) -> Finished:
    parcels, workers = _parcels(tasks), [Worker() for _ in range(min(jobs, len(tasks)))]
    free: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        free.put(worker)

    def run(task: Task) -> tuple[Task, list[RunOutcome]]:
        worker = free.get()
        try:
            return task, worker.run(parcels[task.setting.identity], parcels[task.entrant.identity], task.seeds, timeout)
        finally:
            free.put(worker)

    threads = ThreadPoolExecutor(len(workers))
    try:
        for future in as_completed(threads.submit(run, task) for task in tasks):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.interrupt()
        threads.shutdown()
        for worker in workers:
            worker.close()


def _run_on_cluster(setting: Parcel, entrant: Parcel, seeds: Sequence[int], timeout: float | None) -> list[RunOutcome]:
    """Each Dask thread drives a worker process of its own, so a crash or a hang never takes Dask's down."""
    if not hasattr(_cluster_thread, "worker"):
        _cluster_thread.worker = Worker()
    worker: Worker = _cluster_thread.worker
    return worker.run(setting, entrant, seeds, timeout)


def _hold(parcel: Parcel) -> Parcel:
    return parcel


def on_cluster(tasks: Sequence[Task], address: str, timeout: float | None) -> Finished:
    checks.require_extra("distributed", "cluster")
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {address} ({error}); start one with `dask scheduler`."
        ) from None
    with client:
        # Submitted, not scattered, so that Dask can send them again when a worker dies.
        held = {key: client.submit(_hold, parcel, pure=False) for key, parcel in _parcels(tasks).items()}
        futures: dict[Any, Task] = {}
        for task in tasks:
            parcels = held[task.setting.identity], held[task.entrant.identity]
            futures[client.submit(_run_on_cluster, *parcels, list(task.seeds), timeout, pure=False)] = task
        for future in distributed.as_completed(list(futures), loop=client.loop):
            task = futures.pop(future)
            try:
                outcomes = future.result()
            except (distributed.CancelledError, distributed.comm.CommClosedError):
                raise UsageError(f"The scheduler at {address} was lost; run the same command to resume.") from None
            except Exception as error:
                outcomes = failed_by(task.seeds, error)
            yield task, outcomes
