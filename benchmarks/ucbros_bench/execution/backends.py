"""Where tasks run: in this process, or in local workers. Each way yields tasks as they finish, as `cluster` does."""

import queue
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from ucbros_bench.execution.work import Task, execute, with_inputs
from ucbros_bench.execution.worker import Parcel, Worker, pack
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_bench.storage.outcome import RunOutcome

# Each task as it finishes, with an outcome for each of its seeds. Closing the generator stops the work.
Finished = Generator[tuple[Task, list[RunOutcome]], None, None]


def pack_all(tasks: Sequence[Task]) -> dict[str, Parcel]:
    """Every setting and entrant by its identity, pickled once however many tasks share it."""
    items: dict[str, Setting | Entrant] = {}
    for task in tasks:
        items[task.setting.identity] = task.setting
        items[task.entrant.identity] = task.entrant
    return {identity: pack(item) for identity, item in items.items()}


def in_process(tasks: Sequence[Task]) -> Finished:
    """Play tasks in this process, where nothing guards against a crash or a hang."""
    for task in tasks:
        with running([*task.setting.codes, *task.entrant.codes], beside_live_code=task.entrant.is_live):
            outcomes = execute(task.setting.stage, task.entrant, task.seeds)
            outcomes = with_inputs(outcomes, task.setting.codes, task.entrant.codes)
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


def in_workers(tasks: Sequence[Task], jobs: int, timeout: float | None, is_rehearsal: bool = False) -> Finished:
    """Play at least one task in up to `jobs` processes on this machine. They are yielded in any order."""
    parcels = pack_all(tasks)
    workers = [Worker() for _ in range(min(jobs, len(tasks)))]
    idle_workers: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle_workers.put(worker)

    def run_on_idle_worker(task: Task) -> tuple[Task, list[RunOutcome]]:
        setting = parcels[task.setting.identity]
        entrant = parcels[task.entrant.identity]
        worker = idle_workers.get()
        try:
            return task, worker.run(setting, entrant, task.seeds, timeout, is_rehearsal)
        finally:
            idle_workers.put(worker)

    # The threads do no playing. Each one only waits for a worker's reply.
    threads = ThreadPoolExecutor(max_workers=len(workers))
    try:
        for future in as_completed(threads.submit(run_on_idle_worker, task) for task in tasks):
            yield future.result()
    finally:
        _shut_down(threads, workers)
