"""A results folder's report."""
