"""The proximal point method for LASSO and its kin."""
