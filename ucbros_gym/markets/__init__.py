"""Markets: where synthetic auctions come from. A market draws the rivals' bids and the impressions' values."""
