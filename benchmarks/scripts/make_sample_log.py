"""Write the synthetic log that ships with the package: `python benchmarks/scripts/make_sample_log.py`."""

import numpy as np

from ucbros_gym.logs.reader import SAMPLE_LOG

ROWS = 10_000

rng = np.random.default_rng(2025)
# An impression's hidden quality raises both its price and its chance of a click, as in real logs.
quality = rng.standard_normal(ROWS)

price_noise = rng.standard_normal(ROWS)
log_price = -0.7 + 0.25 * quality + 0.5 * price_noise
price = np.exp(log_price).clip(min=0.01, max=3)

# The chance of a click is about 10% at average quality.
log_odds_against_click = 2.2 - 0.8 * quality
pctr = 1 / (1 + np.exp(log_odds_against_click))
click = rng.random(ROWS) < pctr

revenue_if_clicked = rng.gamma(shape=8, scale=0.4, size=ROWS)
revenue = click * revenue_if_clicked

np.savetxt(
    SAMPLE_LOG,
    np.column_stack([price, pctr, click, revenue]),
    fmt=["%.2f", "%.4f", "%d", "%.2f"],
    delimiter=",",
    header="price,pctr,click,revenue",
    comments="",  # The header would otherwise start with "# ".
)
