"""The work of `ucbros replay`: which bidder would have done better on a log, by how much, and how sure that is."""
