"""Finished runs: in memory as `Results`, and on disk as a results folder."""
