"""How a step is found: the rule for t and its variants, the metric, and the master problem."""
