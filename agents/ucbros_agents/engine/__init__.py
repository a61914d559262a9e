"""How any compiled agent is run: the compiled loops, and the Python classes around an agent's kernels."""
