"""Markets: where auctions come from."""
