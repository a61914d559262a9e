"""A progress bar on a terminal, and an occasional plain line in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

# A log cannot redraw a bar, so it gets a line at most this often.
_SECONDS_BETWEEN_LOG_LINES = 15


@contextlib.contextmanager
def progress(what: str, total: int, done: int = 0, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Show progress on standard error for the length of a `with` block.

    It yields a function to call with each amount of work newly finished. `what` names the things, such as "runs".
    """
    # In a notebook, rich's own bar needs ipywidgets, and warns without it. A notebook is treated as a log instead.
    console = Console(stderr=True, force_jupyter=False, force_terminal=None if sys.stderr.isatty() else False)
    columns = (what, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, disable=not shown, redirect_stdout=False) as bar:
        task_id = bar.add_task(what, total=total, completed=done)
        (task,) = bar.tasks
        last_logged = time.monotonic()

        def advance(amount: int) -> None:
            nonlocal last_logged
            remaining = total - task.completed
            bar.advance(task_id, min(amount, remaining))
            writes_to_log = shown and not console.is_terminal
            if writes_to_log and time.monotonic() - last_logged > _SECONDS_BETWEEN_LOG_LINES:
                last_logged = time.monotonic()
                console.print(f"{what} {task.completed:,.0f}/{total:,}")

        yield advance
