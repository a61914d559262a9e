"""The paper's two primal-dual baselines, `castiglioni` and `bernasconi`, and the arithmetic that they need."""
