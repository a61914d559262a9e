"""`paced-ros` and `contextual-ros`: the bidders, the evidence that they keep, and their models of price and value."""
