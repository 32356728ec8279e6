"""The problem: checked input, the counted oracle and the constraints. Internal."""
