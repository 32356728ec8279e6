"""The exact change of variables in which a regression is solved."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ._samples import Array, Matrix, Samples


class Coordinates:
    """Centred data of about unit size, and the way back from the solver's variables.

    The variables are ``coef / units``, and then the intercept of the centred data, if it has one.
    The units are powers of two, so that a coefficient at a bound returns to exactly that bound.
    `allowed_units` gets the units that suit the columns, and returns those that the penalty takes.
    """

    def __init__(
        self, samples: Samples, has_intercept: bool, allowed_units: Callable[[Array], Array]
    ) -> None:
        rows, targets, weights = samples
        self.features, self.size = rows.shape[1], rows.shape[1] + has_intercept
        self._level = _median(targets, weights) if has_intercept else 0.0
        self._centres = _centres(rows, weights) if has_intercept else np.zeros(self.features)
        rows, targets = _shifted(rows, self._centres), targets - self._level
        self.target_unit = float(_power_of_two(_typical_size(targets, weights)))
        self.units = _power_of_two(allowed_units(self.target_unit / _spreads(rows, weights)))
        design = _design(rows, self.units / self.target_unit, has_intercept)
        self.samples = Samples(design, targets / self.target_unit, weights)

    def padded(self, per_feature: Array, for_intercept: float = 0.0) -> Array:
        """One entry for each variable."""
        return np.append(per_feature, np.full(self.size - self.features, for_intercept))

    def coef(self, variables: Array) -> Array:
        return variables[: self.features] * self.units + 0.0  # the sum turns -0.0 into 0.0

    def intercept(self, variables: Array) -> float:
        centred = self.target_unit * variables[self.features :].sum()
        return float(self._level + centred - self._centres @ self.coef(variables))


def _median(values: Array, weights: Array) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _typical_size(values: Array, weights: Array) -> float:
    """The median size of those that are not zero, which outliers leave alone."""
    is_used = values != 0
    return _median(np.abs(values[is_used]), weights[is_used]) if is_used.any() else 1.0


def _centres(rows: Matrix, weights: Array) -> Array:
    """The column means, exact for a constant column; 0 for a sparse column that holds a zero."""
    if not sparse.issparse(rows):
        means = weights @ rows
        return np.where((rows == rows[0]).all(axis=0), rows[0], means)
    is_full = np.bincount(rows.indices, minlength=rows.shape[1]) == rows.shape[0]
    is_constant = (rows.min(axis=0).toarray() == (largest := rows.max(axis=0).toarray())).ravel()
    return np.where(is_constant, largest.ravel(), weights @ rows) * is_full


def _shifted(rows: Matrix, centres: Array) -> Matrix:
    if not sparse.issparse(rows):
        return rows - centres
    entries = rows.data - centres[rows.indices]
    return sparse.csr_array((entries, rows.indices, rows.indptr), rows.shape)


def _spreads(rows: Matrix, weights: Array) -> Array:
    """The root mean square of each column; a zero column gets that of the widest."""
    with np.errstate(over="ignore"):
        if sparse.issparse(rows):
            squares = weights @ rows.power(2)
        else:
            squares = np.einsum("i,ij,ij->j", weights, rows, rows)
    if not np.isfinite(squares).all():
        raise ValueError("X has entries whose squares overflow; rescale it")
    return np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))


def _power_of_two(sizes: Array | float) -> Array:
    return np.ldexp(1.0, np.rint(np.log2(sizes)).astype(int))


def _design(rows: Matrix, factors: Array, has_intercept: bool) -> Matrix:
    """Scaled columns, and then one of ones for an intercept."""
    count, features = rows.shape
    if sparse.issparse(rows):
        ones = sparse.csr_array(np.ones((count, int(has_intercept))))
        return sparse.hstack([rows @ sparse.diags_array(factors), ones], format="csr")
    design = np.empty((count, features + has_intercept))
    np.multiply(rows, factors, out=design[:, :features])
    design[:, features:] = 1.0
    return design
