"""Seeds for testing, validation and training, in ranges that cannot overlap.

Test seeds are the runner's, which count up from 0. A copy's later episodes take 63-bit seeds drawn from its
first, which meet any given seed with negligible chance.
"""

MAX_TRAINING_SEED = 2**20 - 1
_VALIDATION = 2**40
_TRAINING = 2**60
_STEPS_PER_SEED = 2**36


def validation_seeds(count: int) -> range:
    return range(_VALIDATION, _VALIDATION + count)


def training_seed(seed: int, steps_done: int) -> int:
    """The first copy's seed; copy i adds i. A resumed run has taken a step in every copy, so it starts past them."""
    return _TRAINING + seed * _STEPS_PER_SEED + steps_done
