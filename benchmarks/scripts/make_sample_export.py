"""Write the synthetic export that `ucbros replay` defaults to: `python benchmarks/scripts/make_sample_export.py`."""

import numpy as np
import pandas as pd

from ucbros_gym.logs.reader import SAMPLE_EXPORT

ROWS = 30_000
DAYS = 7

rng = np.random.default_rng(2026)
seconds = np.sort(rng.integers(DAYS * 86_400, size=ROWS))
campaign = rng.choice(["shoes", "bags"], size=ROWS, p=[0.85, 0.15])
# An impression's hidden quality raises both its price and its chance of a click. Prices also follow the time of day.
quality = rng.standard_normal(ROWS)
daily_cycle = np.sin(2 * np.pi * seconds / 86_400)
price_cpm = np.exp(1.4 + 0.15 * quality + 0.1 * daily_cycle + 0.5 * rng.standard_normal(ROWS)).round(2)
pctr = (1 / (1 + np.exp(3.2 - 0.9 * quality))).round(4)
click = rng.random(ROWS) < pctr
revenue = (click * rng.gamma(shape=8, scale=0.025, size=ROWS)).round(2)

# The logged bidder makes little use of pCTR, which leaves a better one something to gain.
bid_cpm = np.exp(1.2 + 0.1 * quality + 0.4 * rng.standard_normal(ROWS)).round(2)
won = bid_cpm >= price_cpm

export = pd.DataFrame(
    {
        "timestamp": pd.Timestamp("2025-03-03") + pd.to_timedelta(seconds, unit="s"),
        "campaign": campaign,
        "pctr": pctr,
        "bid_cpm": bid_cpm,
        "won": won,
        "price_cpm": pd.Series(price_cpm).where(won),
        "click": pd.Series(click, dtype="Int64").where(won),
        "revenue": pd.Series(revenue).where(won),
    }
)
# Platforms often export the newest row first.
export[::-1].to_csv(SAMPLE_EXPORT, index=False, compression={"method": "gzip", "mtime": 0})
