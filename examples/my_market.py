"""A market, a mechanism and a scenario of your own. Score agents on it with:

ucbros run --env examples/my_market.py:Mine/Duopoly-v0 --agent paced-ros --agent oracle --out results/duopoly
"""

import numpy as np

import ucbros_gym


class TwoRivals(ucbros_gym.Market):
    """A cheap rival for ordinary impressions, and now and then a dear one for valuable ones."""

    def __init__(self, arguments: ucbros_gym.MarketArguments, dear_share: float = 0.3) -> None:
        self.law = ucbros_gym.Law(
            rivals=np.array([[0.2], [0.7]]),
            chance=np.array([1 - dear_share, dear_share]),
            mean_value=np.array([0.3, 0.5]),
        )

    def draw(self, streams: ucbros_gym.Streams, start: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        kinds = streams.prices.choice(2, count, p=self.law.chance)
        return kinds, self.law.mean_value[kinds] * streams.values.uniform(0, 2, count)


class SplitTheDifference(ucbros_gym.Mechanism):
    """The winner pays halfway between its own bid and the rival's."""

    def curves(self, bids: np.ndarray, rivals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        highest = rivals[:, :1]
        wins = (bids > highest if self.ties == "lose" else bids >= highest) & (bids >= self.reserve)
        return wins * 1.0, wins * (bids + highest) / 2


ucbros_gym.register_market("two_rivals", TwoRivals)
ucbros_gym.register_mechanism("split_the_difference", SplitTheDifference)
ucbros_gym.register_scenario("Mine/Duopoly-v0", market="two_rivals", auction="split_the_difference", bids=11)
