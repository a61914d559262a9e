"""The manual's measured tables. Each stands between two comments in a page, and only a script writes it."""

import re
from pathlib import Path
from typing import Any

from ucbros_bench.core.stats import Estimate
from ucbros_bench.report.tables import Table

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "docs/leaderboard.md", ROOT / "docs/results.md"]


def estimate_in(row: Any, column: str = "score") -> Estimate:
    """A figure with its interval, from a row that `leaderboard` or `compare` returned."""
    return Estimate(row[column], row["low"], row["high"])


def block(table: Table) -> str:
    """A table as it stands in a page, under its `name`."""
    rows = [line for line in table.markdown().splitlines() if line.startswith("|")]
    return "\n".join([f"<!-- table: {table.name} -->", "", *rows, "", "<!-- end -->"])


def _place(name: str) -> re.Pattern[str]:
    return re.compile(rf"<!-- table: {re.escape(name)} -->.*?<!-- end -->", re.DOTALL)


def published_rows(name: str) -> list[list[str]]:
    """The rows that a table of results.md has now, for a script that measures only some of them again."""
    (text,) = _place(name).findall(PAGES[-1].read_text("utf-8"))
    lines = [line for line in text.splitlines() if line.startswith("|")]
    return [[cell.strip().replace("\\", "") for cell in line.split("|")[1:-1]] for line in lines[2:]]


def publish(table: Table) -> None:
    """Print a table, and put it in place of the one of its name."""
    print(table.markdown(), flush=True)
    place = _place(table.name)
    pages = [page for page in PAGES if place.search(page.read_text("utf-8"))]
    if not pages:
        raise LookupError(f"No page has a place for this table; add <!-- table: {table.name} --> <!-- end --> to one.")
    for page in pages:
        page.write_text(place.sub(lambda _: block(table), page.read_text("utf-8")), "utf-8")
