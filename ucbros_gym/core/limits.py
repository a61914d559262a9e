"""Sizes past which input is refused, before anything is allocated."""

MAX_BIDS = 100_000
MAX_HORIZON = 10**10
MAX_REMEMBERED_ROUNDS = 10**8  # under a delay, where something is kept for each round
MAX_SEED = 2**63 - 1  # the largest signed 64-bit integer
MAX_ENVS = 16_384  # copies in a vector env
MAX_VECTOR_CELLS = 2**24  # num_envs times bids
MAX_AUCTION_KINDS = 1_000_000  # distinct auctions of a synthetic market, which the oracle sums over
MAX_GROUP_CELLS = 2**24  # contexts or phases, times bids
MAX_LINEAR_SIZE = 64  # the linear bandit's dimensions, and also its constraints
MAX_BIDDERS = 100  # advertisers in the multi-agent env
MAX_LOG_ROWS = 50_000_000
MAX_LOG_BYTES = 8 * 2**30  # after decompression
