"""The merit function, and the model and restoration of nonlinear constraints."""
