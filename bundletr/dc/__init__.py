"""The proximal method for a difference of convex functions. Internal."""
