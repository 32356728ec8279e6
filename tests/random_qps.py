"""Seeded subproblems of the bundle method."""

import numpy as np
from scipy import sparse

from subproblems import Polyhedron

# The share of the variables that a bound holds. None stands for no bounds at all.
HELD = [None, 0.05, 0.99]


def random_problem(seed, n, cuts, rows, models, held, is_sparse=False):
    """Cuts, errors, owners, a region that holds 0, and a diagonal metric."""
    rng = np.random.default_rng([seed, n, cuts, rows])
    owners = np.arange(cuts) % models
    errors = rng.exponential(size=cuts) * (np.arange(cuts) >= models)
    slopes = rng.normal(size=(cuts, n)) / np.sqrt(n)
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    if held is not None:
        is_held = rng.random(n) < held
        slopes += 6 / np.sqrt(n) * is_held
        lower, upper = np.where(is_held, 0.0, -1.0), rng.choice([1, np.inf], n)
    matrix = rng.normal(size=(rows, n)) * (rng.random((rows, n)) < (5 / n if is_sparse else 1))
    room = rng.choice([0, 0.01, np.inf], (2, rows), p=[0.4, 0.4, 0.2])
    region = Polyhedron(
        sparse.csr_array(matrix) if is_sparse else matrix, -room[0], room[1], lower, upper
    )
    return slopes, errors, owners, region, np.exp(rng.normal(size=n) / 2)


def assert_inside(d, region):
    assert np.all((region.lower <= d) & (d <= region.upper))
    values = region.rows @ d
    assert np.all((region.row_lower - 1e-7 <= values) & (values <= region.row_upper + 1e-7))
