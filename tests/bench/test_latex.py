"""A LaTeX table says what the table that it was made from says."""

import re

import pytest

from ucbros_bench.report.latex import latex_table
from ucbros_bench.report.tables import Table


def body_rows(table):
    """The cells under the headers, read back from every `tabular` in the table's source."""
    rows = []
    for body in re.findall(r"\\midrule\n(.*?)\\bottomrule", latex_table(table, "label"), re.DOTALL):
        for line in body.splitlines():
            cells = re.sub(r"\\(raggedright|raggedleft|tabularnewline)", "", line).split("&")
            rows.append([cell.strip() for cell in cells])
    return rows


@pytest.mark.parametrize("row_count", [1, 3, 100], ids=["one row", "one page", "several pages"])
def test_every_row_appears_once_and_in_order(row_count):
    rows = [[f"agent {number}", str(number)] for number in range(row_count)]
    assert body_rows(Table("Scores", ["agent", "score"], rows)) == rows


def test_a_table_that_is_cut_into_blocks_keeps_every_column_beside_the_rows_name():
    numbers = [str(100_000 + column) for column in range(30)]
    blocks = body_rows(Table("Wide", ["agent", *["score"] * 30], [["mine", *numbers]]))
    assert len(blocks) > 1
    assert {block[0] for block in blocks} == {"mine"}
    assert [cell for block in blocks for cell in block[1:]] == numbers


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("-1.5", "$-$1.5"),
        ("-2% (-3% to 1%)", r"$-$2\% ($-$3\% to 1\%)"),
        ("paced-ros", "paced-ros"),
        ("run-2", "run-2"),
    ],
)
def test_a_negative_number_keeps_its_minus_sign_and_a_hyphen_stays_a_hyphen(cell, expected):
    assert body_rows(Table("Signs", ["agent", "gap"], [["mine", cell]])) == [["mine", expected]]


def test_only_the_cells_that_are_to_stand_out_are_bold():
    table = Table("Scores", ["setting", "a", "b"], [["x", "1", "2"], ["y", "4", "3"]], bold=[(0, 1), (1, 2)])
    assert body_rows(table) == [["x", r"\textbf{1}", "2"], ["y", "4", r"\textbf{3}"]]
