"""AuctionNet's files, strategies and score, played on `Replay-v0`. `docs/auctionnet.md` is the manual."""
