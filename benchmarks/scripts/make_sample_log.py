"""Write the synthetic log that ships with the package: `python benchmarks/scripts/make_sample_log.py`."""

import numpy as np

from ucbros_gym.logs.reader import SAMPLE_LOG

ROWS = 10_000

rng = np.random.default_rng(2025)
quality = rng.standard_normal(ROWS)
price = np.exp(-0.7 + 0.25 * quality + 0.5 * rng.standard_normal(ROWS)).clip(0.01, 3)
pctr = 1 / (1 + np.exp(2.2 - 0.8 * quality))
click = rng.random(ROWS) < pctr
revenue = click * rng.gamma(8, 0.4, ROWS)
np.savetxt(
    SAMPLE_LOG,
    np.column_stack([price, pctr, click, revenue]),
    fmt=["%.2f", "%.4f", "%d", "%.2f"],
    delimiter=",",
    header="price,pctr,click,revenue",
    comments="",
)
