"""Decisions by the period: one step plays many auctions."""
