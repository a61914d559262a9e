"""Experiments that end in figures and verdicts."""
