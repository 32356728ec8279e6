"""Lagrangian decomposition: the dual as a sum of black boxes, and the way back. Internal."""
