"""Seeded problems in hundreds or thousands of variables, built around their minimizer.

Each is a sum of "walls", which are 0 at the minimizer, in units that span eight decades. In half of
them the walls leave a valley open. Its floor is shallow, and its end is 1,000 times the size of the
start away.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

FAR = 1000.0


def absolute_values(rng, n):
    weights = rng.uniform(0.5, 2, n)
    return lambda z: (weights @ abs(z), weights * np.sign(z))


def hinges(rng, n):
    """Like the dual of a linear program: many sparse pieces, of which few have their kink at 0."""
    m = 4 * n
    a = sparse.random_array((m, n), density=6 / n, rng=rng, data_sampler=rng.standard_normal)
    a, margins = a.tocsr(), rng.normal(size=m) * (rng.random(m) < 0.9)
    pull = np.where(margins == 0, rng.uniform(0.2, 0.8, m), margins > 0)
    transposed, at_zero = a.T.tocsr(), np.maximum(margins, 0).sum()

    def wall(z):
        r = a @ z + margins
        return np.maximum(r, 0).sum() - at_zero - pull @ (r - margins), transposed @ (
            (r > 0) - pull
        )

    return wall


def maximum(rng, n):
    slopes = rng.normal(size=(int(rng.integers(5, 60)), n))
    slopes -= rng.dirichlet(np.ones(len(slopes))) @ slopes
    ridge = rng.choice([0, 1])

    def wall(z):
        top = slopes[(slopes @ z).argmax()] * n**0.5
        return top @ z + ridge * z @ z / 2, top + ridge * z

    return wall


def norm(rng, n):
    weights = rng.uniform(0.5, 2, n) * n**0.5
    return lambda z: (size := np.linalg.norm(weights * z), weights**2 * z / (size or 1))


WALLS = [absolute_values, hinges, maximum, norm]


def valley(rng, n):
    """Orthonormal directions: some of the axes, or one that mixes a few or all of the variables."""
    kind = rng.choice(["axes", "few", "all"])
    if kind == "axes":
        return np.eye(n)[rng.choice(n, rng.choice([1, 10]), replace=False)]
    direction = rng.normal(size=n) * (rng.permutation(n) < (5 if kind == "few" else n))
    return direction[None] / np.linalg.norm(direction)


def planted(seed, sizes=(150, 2000)):
    """The arguments of `minimize`, and the least value."""
    rng = np.random.default_rng(seed)
    n = int(np.exp(rng.uniform(*np.log(sizes))))
    wall, has_a_valley = WALLS[seed % 4](rng, n), seed % 8 >= 4
    floor = valley(rng, n) if has_a_valley else np.zeros((0, n))
    start = rng.normal(size=n) * (rng.random(n) < rng.choice([0.5, 1]))
    ends = FAR * np.linalg.norm(start) * rng.choice([-1, 1], len(floor)) / (len(floor) or 1) ** 0.5
    x_star = rng.normal(size=n) * (rng.random(n) < rng.choice([0.3, 1])) + ends @ floor
    is_bounded = (rng.random(n) < rng.choice([0, 0.3])) & ~floor.any(axis=0)
    pull = is_bounded * rng.exponential(size=n)
    start = np.where(is_bounded, np.maximum(start, x_star), start)
    units, f_unit = 10 ** rng.uniform(-4, 4, n), 10 ** rng.uniform(-2, 4)
    f_star = n * rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    incline = abs(f_star) * 10 ** rng.uniform(-1.5, 0) / (abs(ends).sum() or 1)

    def oracle(x):
        z = x / units - x_star
        along = floor @ z
        value, slope = wall(z - along @ floor)
        slope = slope + (incline * np.sign(along) - floor @ slope) @ floor + pull
        value += f_star + incline * abs(along).sum() + pull @ z
        return f_unit * value, f_unit * slope / units

    bounds = Bounds(np.where(is_bounded, units * x_star, -np.inf), np.inf)
    return {"fun": oracle, "x0": units * start, "bounds": bounds}, f_unit * f_star
