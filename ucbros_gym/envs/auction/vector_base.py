"""What the vector envs of auctions share, whether a step is one auction or a period. It loads no numba."""

from ucbros_gym.auction.problem import Problem
from ucbros_gym.envs.auction.campaign import Campaign
from ucbros_gym.envs.base_vector import BenchmarkVectorEnv
from ucbros_gym.scoring.ledger import Ledger
from ucbros_gym.scoring.oracle import Oracle


class CampaignVectorEnv(BenchmarkVectorEnv):
    """A vector env in which each copy plays a campaign. A subclass keeps the current ones in `_campaigns`."""

    _campaigns: list[Campaign]

    @property
    def problems(self) -> list[Problem]:
        """What a bidder may know about each copy's current episode. A reset may change it."""
        return [campaign.problem for campaign in self._campaigns]

    @property
    def oracles(self) -> list[Oracle]:
        """The best policy for each copy's current episode. They are for scoring, so keep them from agents."""
        return [campaign.oracle for campaign in self._campaigns]

    @property
    def ledgers(self) -> list[Ledger]:
        return [campaign.ledger for campaign in self._campaigns]
