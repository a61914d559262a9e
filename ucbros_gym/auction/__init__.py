"""One auction, and what a bidder sees of it: its rules, its mechanism, the observation and the problem."""
