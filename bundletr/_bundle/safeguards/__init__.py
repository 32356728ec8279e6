"""What wraps the iteration, for oracles that may not be exact, convex or finite."""
