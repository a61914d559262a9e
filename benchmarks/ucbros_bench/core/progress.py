"""A progress bar on a terminal, and an occasional plain line in a log."""

import contextlib
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

_LOG_SECONDS = 15


@contextlib.contextmanager
def progress(what: str, total: int, done: int = 0, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount of work finished."""
    console = Console(stderr=True)
    columns = what, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, disable=not shown, redirect_stdout=False) as bar:
        task, logged = bar.add_task(what, total=total, completed=done), time.monotonic()

        def advance(amount: int) -> None:
            nonlocal logged
            bar.advance(task, min(amount, total - bar.tasks[0].completed))
            if shown and not console.is_terminal and time.monotonic() - logged > _LOG_SECONDS:
                logged = time.monotonic()
                console.print(f"{what} {bar.tasks[0].completed:,.0f}/{total:,}")

        yield advance
