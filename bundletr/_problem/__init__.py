"""The problem: checked input, the terms, the counted oracle and the constraints."""
