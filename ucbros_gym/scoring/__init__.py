"""What is optimal, and how far a run is from it: the benchmark's linear program, the oracle and the ledger."""
