"""Move starts and oracle values by a few roundings, as another processor would.

``pytest --rounding=SEED`` turns this on. A number's move depends only on the seed and the number,
so an oracle repeats itself, a flat function stays flat, and a checkpoint resumes bit for bit.
Zeros, numbers that are not finite, and starts on a bound stay as they are. So does a value with few
binary digits, such as 7 or 0.25, which every processor gets exactly.
"""

from contextlib import contextmanager

import numpy as np

from bundletr._problem.oracle import CountedOracle
from bundletr._problem.problem import Problem

MOVES = np.array([-2, -1, 1, 2])  # in units of the last place
seed = None

_begin = Problem.__init__
_ask = CountedOracle.ask


@contextmanager
def seeded(new_seed):
    """Round by this seed within the block. None leaves every number alone."""
    global seed
    old_seed = seed
    seed = new_seed
    try:
        yield
    finally:
        seed = old_seed


def moved(values):
    """A black box's values as the library sees them."""
    if seed is None:
        return values
    values = np.asarray(values, dtype=float)
    is_short = values.view(np.int64) % 2**24 == 0
    return np.where(is_short, values, _shifted(values, salt=0))[()]


def _shifted(numbers, salt):
    """Equal numbers with equal salts move alike."""
    flat = numbers.flatten()
    bits = flat.view(np.uint64) + np.asarray(salt, dtype=np.uint64)
    bits += np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # the mixing of SplitMix64
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(factor)
    moves = MOVES[bits >> np.uint64(62)]
    is_movable = (np.abs(flat) > 1e-300) & (np.abs(flat) < 1e300)
    return (flat.view(np.int64) + moves * is_movable).view(float).reshape(numbers.shape)


def _begin_nearby(problem, *arguments, **keywords):
    _begin(problem, *arguments, **keywords)
    if seed is None:
        return
    x0 = problem.x0
    region = problem.constraints.region
    is_on_a_bound = (x0 == region.lower) | (x0 == region.upper)
    nearby = problem.constraints.clip(_shifted(x0, salt=np.arange(len(x0))))
    problem.x0 = np.where(is_on_a_bound, x0, nearby)
    problem.best = problem.best._replace(x=problem.x0)


def _ask_and_round(oracle, *arguments, **keywords):
    sample = _ask(oracle, *arguments, **keywords)
    if seed is None:
        return sample
    values = moved(sample.component_values)
    bare = {index: float(moved(value)) for index, value in sample.bare.items()}
    uppers = None if sample.uppers is None else np.maximum(moved(sample.uppers), values)
    return sample._replace(component_values=values, bare=bare, uppers=uppers)


Problem.__init__ = _begin_nearby
CountedOracle.ask = _ask_and_round
