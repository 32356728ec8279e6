"""The bundle subproblem with terms that are known exactly, and so need no cuts. Internal."""
