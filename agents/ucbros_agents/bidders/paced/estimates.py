"""From the evidence to each cell's curves.

`refresh_estimates` does what all cells share. Each cell then takes `start_cell` and `finish_cell`. Between those two a
bidder may adjust the rises or the win rates, as `optimism.py` does.
"""

from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.late import set_worth
from ucbros_agents.bidders.paced.evidence import OWN_OUTCOME, SUM_ROWS, Evidence
from ucbros_agents.bidders.paced.price_model import Curves, curves_from_rises, curves_from_win_rates, mean_rises
from ucbros_agents.bidders.paced.refinements import (
    Refinements,
    note_win_values,
    prior_wins,
    refresh_refinements,
    win_rates,
)
from ucbros_agents.bidders.paced.signal_model import CellTable, new_cell_table, write_cell_values
from ucbros_agents.bidders.paced.value_model import BANDS, WORK_ROWS, bid_values
from ucbros_agents.bidders.value_bound import value_moments
from ucbros_gym.compiled import kernel, occasional_kernel
from ucbros_gym.core.arrays import Floats

Moments = tuple[float, float]  # the mean and the variance of a win's scaled value


class Estimates(NamedTuple):
    """The latest estimates, and room to make them. Kernels that make no arrays compile in about half the time."""

    curves: Curves  # of the cell that was estimated last
    cell_values: Floats  # each cell's mean scaled value of a win
    pooled: Floats  # the sums of all cells together
    work: Floats  # room for the model of value by price
    cell_table: CellTable | None  # None for an agent that never uses a signal, which then need not compile its model


def new_estimates(evidence: Evidence, by_signal: bool) -> Estimates:
    cells, _, bid_count = evidence.sums.shape
    return Estimates(
        curves=Curves(*np.zeros((len(Curves._fields), bid_count))),
        cell_values=np.zeros(cells),
        pooled=np.zeros((SUM_ROWS, bid_count)),
        work=np.zeros((WORK_ROWS, max(bid_count, BANDS))),
        cell_table=new_cell_table(evidence) if by_signal else None,
    )


@occasional_kernel
def _pool(visits: Floats, sums: Floats, pooled_sums: Floats) -> tuple[float, int]:
    """Add up the sums of all cells. Return the rounds in them, and how many cells have any."""
    rows, bid_count = pooled_sums.shape
    for row in range(rows):
        for bid in range(bid_count):
            pooled_sums[row, bid] = 0.0
    all_visits = 0.0
    visited_cells = 0
    for cell in range(len(visits)):
        if visits[cell] > 0:
            all_visits += visits[cell]
            visited_cells += 1
            for row in range(rows):
                for bid in range(bid_count):
                    pooled_sums[row, bid] += sums[cell, row, bid]
    return all_visits, visited_cells


@kernel
def refresh_estimates(
    evidence: Evidence, refinements: Refinements | None, estimates: Estimates, target: float
) -> tuple[float, int, Moments]:
    """Pool the cells, and estimate each one's mean value. `target` is the scaled RoS target.

    It returns the rounds in the evidence, how many cells have any, and the moments of all wins.
    """
    all_visits, visited_cells = _pool(evidence.visits, evidence.sums, estimates.pooled)
    refresh_refinements(refinements, evidence, all_visits, estimates.pooled, target)
    mean, variance = value_moments(evidence.values[0], prior_wins(refinements))
    write_cell_values(estimates.cell_table, evidence, mean, variance, estimates.cell_values)
    set_worth(evidence.late, mean, estimates.cell_values)
    return all_visits, visited_cells, (mean, variance)


@kernel
def start_cell(
    evidence: Evidence, refinements: Refinements | None, estimates: Estimates, cell: int, spacing: int
) -> None:
    """Write a cell's rises or win rates into the `curves`. `spacing` is that of the arms."""
    if evidence.revealed == OWN_OUTCOME:
        win_rates(refinements, evidence, cell, estimates.pooled, spacing, estimates.curves)
    else:
        mean_rises(evidence, evidence.sums[cell], estimates.pooled, estimates.curves)


@kernel
def finish_cell(
    evidence: Evidence, refinements: Refinements | None, estimates: Estimates, cell: int, spacing: int, moments: Moments
) -> None:
    """Turn what `start_cell` wrote into the cell's curves of chance, payment and value."""
    curves = estimates.curves
    own_sums = evidence.sums[cell]
    if evidence.revealed == OWN_OUTCOME:
        curves_from_win_rates(evidence, own_sums, spacing, curves)
    else:
        curves_from_rises(evidence, curves)
    mean = estimates.cell_values[cell]
    # The variance is taken to be in proportion to the mean, as it is for rare outcomes such as clicks.
    mean_of_all, variance_of_all = moments
    variance = variance_of_all * mean / mean_of_all
    bid_values(evidence, own_sums, mean, variance, curves.chance, curves.value, estimates.work)
    note_win_values(refinements, cell, mean, curves)
