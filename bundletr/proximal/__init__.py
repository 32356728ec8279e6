"""The proximal point method, with an inner solver for each kind of objective. Internal."""
