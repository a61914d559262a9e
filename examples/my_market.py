"""A market, a mechanism and a scenario of your own. Score agents on it with:

ucbros run --env examples/my_market.py:Mine/Duopoly-v0 --agent paced-ros --agent oracle --out results/duopoly
"""

import numpy as np

import ucbros_gym


class TwoRivals(ucbros_gym.Market):
    """A cheap rival for ordinary impressions, and now and then a dear one for valuable ones.

    Args:
        arguments: the env's arguments that concern its market. This one needs none of them.
        dear_share: the share of auctions in which the dear rival bids.
    """

    def __init__(self, arguments: ucbros_gym.MarketArguments, dear_share: float = 0.3) -> None:
        # Each array has an entry for each kind of auction: first the cheap kind, then the dear one.
        self.law = ucbros_gym.Law(
            rivals=np.array([[0.2], [0.7]]),
            chance=np.array([1 - dear_share, dear_share]),
            mean_value=np.array([0.3, 0.5]),
        )

    def draw(self, streams: ucbros_gym.Streams, start: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw some auctions.

        Args:
            streams: the random generators, with one for prices and another for values.
            start: the round of the first auction. This market is the same in every round.
            count: how many auctions to draw.

        Returns:
            Each auction's kind, as a row of `law`, and its value.
        """
        kind_count = len(self.law.chance)
        kinds = streams.prices.choice(kind_count, size=count, p=self.law.chance)
        # The noise has a mean of 1, so that the values keep the means that `law` promises.
        noise = streams.values.uniform(low=0, high=2, size=count)
        return kinds, self.law.mean_value[kinds] * noise


class SplitTheDifference(ucbros_gym.Mechanism):
    """The winner pays halfway between its own bid and the rival's."""

    def curves(self, bids: np.ndarray, rivals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Work out what every bid would bring in every auction.

        Args:
            bids: the bid grid, of shape (bids,).
            rivals: a row for each auction, holding its competing bids from the highest down.

        Returns:
            The chance to win and the price, each of shape (auctions, bids).
        """
        highest_rival = rivals[:, :1]  # kept as a column, so that it broadcasts against the bids
        beats_rival = bids > highest_rival if self.ties == "lose" else bids >= highest_rival
        wins = beats_rival & (bids >= self.reserve)
        halfway = (bids + highest_rival) / 2
        return wins.astype(float), wins * halfway


ucbros_gym.register_market("two_rivals", TwoRivals)
ucbros_gym.register_mechanism("split_the_difference", SplitTheDifference)
ucbros_gym.register_scenario("Mine/Duopoly-v0", market="two_rivals", auction="split_the_difference", bids=11)
