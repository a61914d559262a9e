"""Finding the rows of totals that a report may add to a table. Read as auctions, they would distort every figure."""

import itertools
import re

import numpy as np

from ucbros_gym.core.arrays import Bools, Floats, Ints
from ucbros_gym.logs.columns import RawTable, cells_at, spread_rows

TOTALS_FAULT = "it looks like a totals row (if it is an auction, pass detect_totals=False, or --no-detect-totals)"
_TOTALS_LABEL = re.compile(
    r"\W*(\w+\W+|grand|sub)?"  # what may come first, as in "Campaign total" and "Subtotal"
    r"(totals?|mean|all \w+s|totale|totaal|sum|summe|gesamt\w*|ergebnis|average|合计|总计|合計|итого)"
    r"\s*([:(\-].*|général|general)?",  # what may follow, as in "Total: week 1"
    re.IGNORECASE,
)

# Matching every label of a long log would be slow. Totals stand at its ends or have large prices, so look there.
_LABELLED_END_ROWS = 20
_DEAREST_ROWS = 2000  # about this many of the largest prices; a log with no more rows is searched whole
_MOST_DEAREST_ROWS = 100_000  # a cap, in case the sample gives too low a threshold
_PRICE_SAMPLE_SIZE = 100_000
# A label on more than one row in this many is a name, such as that of an advertiser called Total.
_ROWS_PER_TOTAL = 4
# So is one that occurs this often, unless it speaks of a sum and is found only on dear rows, as subtotals are.
_RECURS_FROM = 3
_NOT_A_SUM = re.compile(r"\W*all \w+s", re.IGNORECASE)

# The body is the log without the summary rows (totals, means, footers) above and below it.
_MOST_SUMMARY_ROWS = 5  # at each end
_SHORTEST_BODY = 3
_LONG_BODY = 10  # from this many rows on, a price is unlikely to equal their sum by chance
_SUM_TOLERANCE = 1e-4  # relative, since a report rounds its totals


def totals_rows(table: RawTable, prices: Floats, values: Floats) -> list[int]:
    """The rows that are labelled as totals, or that sum the others. Prices and values may be NaN."""
    return sorted(_labelled_rows(table, prices) | _summing_rows(prices, values))


def _labelled_rows(table: RawTable, prices: Floats) -> set[int]:
    """The rows with a cell such as "Grand total" in a label column."""
    if not table.labels:
        return set()
    candidates = _rows_to_search(prices)
    most_totals = max(1, len(candidates) // _ROWS_PER_TOTAL)
    usual_price = np.median(np.nan_to_num(prices[spread_rows(len(prices))]))
    found = set()
    for label_column in table.labels:
        rows_by_label: dict[str, list[int]] = {}
        for row, label in zip(candidates.tolist(), cells_at(label_column, candidates), strict=True):
            if _TOTALS_LABEL.fullmatch(str(label).strip()):
                rows_by_label.setdefault(str(label), []).append(row)
        for label, rows in list(rows_by_label.items()):
            is_on_a_cheap_row = not (prices[rows] > usual_price).all()
            if len(rows) >= _RECURS_FROM and (is_on_a_cheap_row or _NOT_A_SUM.fullmatch(label.strip())):
                del rows_by_label[label]
        matching_rows = list(itertools.chain(*rows_by_label.values()))
        if len(matching_rows) <= most_totals:
            found.update(matching_rows)
    return found


def _rows_to_search(prices: Floats) -> Ints:
    """The rows whose labels are worth reading: all of a short log, or a long one's ends, dearest rows and a sample."""
    count = len(prices)
    if count <= _DEAREST_ROWS:
        return np.arange(count)
    ends = _end_rows(count, top=_LABELLED_END_ROWS, bottom=_LABELLED_END_ROWS)
    return np.unique(np.concatenate([ends, _dearest_rows(prices), spread_rows(count)]))


def _dearest_rows(prices: Floats) -> Ints:
    """Roughly the rows with the largest prices. The threshold comes from a sample, to avoid sorting a long log."""
    count = len(prices)
    stride = max(1, count // _PRICE_SAMPLE_SIZE)
    sample = np.sort(np.nan_to_num(prices[::stride]))
    # The dearest rows are the same share of the sample as of the log.
    dearest_in_sample = max(1, _DEAREST_ROWS * len(sample) // count)
    threshold = sample[-dearest_in_sample]
    return np.flatnonzero(prices > threshold)[:_MOST_DEAREST_ROWS]


def _end_rows(count: int, top: int, bottom: int) -> Ints:
    return np.concatenate([np.arange(top), np.arange(count - bottom, count)])


def _summing_rows(prices: Floats, values: Floats) -> set[int]:
    """The rows near either end whose price is the sum of the body's prices.

    A total may stand among other summary rows, so it is not known where the body starts and stops. Every way to
    set a few rows aside at the top and at the bottom is tried.
    """
    count = len(prices)
    price_sum = _finite_sum(prices)
    value_sum = _finite_sum(values)
    found = set()
    for top, bottom in itertools.product(range(_MOST_SUMMARY_ROWS + 1), repeat=2):
        body_length = count - top - bottom
        if body_length < _SHORTEST_BODY:
            continue
        set_aside = _end_rows(count, top, bottom)
        end_prices = _finite_or_zero(prices[set_aside])
        end_values = _finite_or_zero(values[set_aside])
        is_total = (end_prices > 0) & _equals_body_sum(end_prices, price_sum)
        if body_length < _LONG_BODY:
            # A price may equal the sum of a few others by chance. So in a short log the total must be the only
            # summary row, and its value must be the sum of the values too.
            if len(set_aside) != 1:
                continue
            is_total &= _equals_body_sum(end_values, value_sum)
        found.update(set_aside[is_total].tolist())
    return found


def _equals_body_sum(set_aside: Floats, column_sum: float) -> Bools:
    """For each number set aside from a column, whether it equals the sum of those that were left in."""
    body_sum = column_sum - set_aside.sum()
    return np.asarray(np.isclose(set_aside, body_sum, rtol=_SUM_TOLERANCE, atol=0))


def _finite_sum(numbers: Floats) -> float:
    total = float(numbers.sum())
    return total if np.isfinite(total) else float(_finite_or_zero(numbers).sum())


def _finite_or_zero(numbers: Floats) -> Floats:
    return np.where(np.isfinite(numbers), numbers, 0.0)
