"""What `contextual-ros` takes a win to be worth before its values have come.

An advertiser sets a target that can be met, so a win should be worth about the target times the usual price. The plain
estimate starts from one imagined win worth half of `max_value`, which is far too much where values are skewed. Adding
imagined wins that earned nothing brings it down to the guess. `late.py` says when a win is ripe.
"""

from ucbros_agents.bidders.late import unripe_worth
from ucbros_agents.bidders.paced.evidence import CHANCE, Evidence
from ucbros_gym.auction.pacing import PRIOR_VALUE
from ucbros_gym.compiled import inlined_kernel
from ucbros_gym.core.arrays import Floats

# While it has no news of its wins, the agent guesses this share of the value. Bidding too low loses at most the
# value of those rounds, and bidding too high can lose many times that.
CAUTION = 0.5
# Once this share of its wins have ripened, it knows enough to correct itself as it goes.
_ENOUGH_RIPE = 0.25
# The scaled price of one imagined auction.
_FIRST_PRICE = 0.25
# After this many typical values, the guess is at least half of their mean. So a loose target cannot hold it down.
_TELLING_VALUES = 4.0
# A target that is next to nothing says nothing of the value. So the guess is at least this share of `max_value`.
_LEAST_GUESS = 0.001
# This only keeps a divisor from being 0.
_TINY = 1e-30


@inlined_kernel
def news_share(evidence: Evidence) -> float:
    """How much it has of the news that it needs of its wins: from near 0, while all values are on their way, to 1."""
    ripe = evidence.values[0]["wins"] + 1
    unripe = max(unripe_worth(evidence.late), 0.0)
    return float(min(1.0, ripe / (ripe + unripe) / _ENOUGH_RIPE))


@inlined_kernel
def empty_wins(evidence: Evidence, pooled: Floats, target: float, news: float) -> float:
    """How many wins of no value to imagine. `pooled` has the sums of all cells, and `news` is the `news_share`."""
    if target == 0:
        return 0.0
    # Unless every round shows its curves, this is the mean price of the auctions that were won.
    auctions = 1.0
    prices = _FIRST_PRICE
    for bid in range(len(evidence.bids)):
        auctions += pooled[CHANCE, bid]
        prices += pooled[CHANCE, bid] * evidence.bids[bid]
    guess = (CAUTION + (1 - CAUTION) * news) * target * prices / auctions

    sums = evidence.values[0]
    typical_values = sums["total"] ** 2 / (sums["squares"] + _TINY)
    earned_guess = sums["total"] / (sums["wins"] + 1) * typical_values / (typical_values + _TELLING_VALUES)
    return float(max(PRIOR_VALUE / max(guess, earned_guess, _LEAST_GUESS) - 1, 0.0))
