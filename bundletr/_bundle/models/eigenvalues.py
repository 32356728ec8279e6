"""The model of a largest eigenvalue: the same function on a subspace (Helmberg and Rendl 2000).

It holds a cut for each positive semidefinite W with unit trace. `spectral_master` finds the one
that a step needs, and that goes into the bundle. So the stopping test and the certificate still
rest on cuts alone, and the older such cuts serve as the aggregate.
"""

import numpy as np

from bundletr._driver.resumption import Cuts
from bundletr._problem.objective import Evaluation
from bundletr._problem.primal import Primal
from subproblems.linalg import EPS, Array, Matrix, dense
from subproblems.spectral import Block, BlockSolution, Pencil, compressed, operations, with_slope

from ..cuts.store import Bundle
from ..steps.metric import Metric
from .terms import TermModel

# An eigenvalue of W below this fraction of the largest does not count toward its rank. Tuned.
_LEAST_SHARE = 1e-3
# A subspace has at least _FEWEST_SPARE_VECTORS beyond that rank, and _KEPT_WITHOUT_WEIGHT of those
# are old ones. At _MOST_VECTORS, one step takes about a second.
_FEWEST_SPARE_VECTORS, _KEPT_WITHOUT_WEIGHT, _MOST_VECTORS = 12, 2, 80
# It grows by so many vectors at each call, and shrinks by so many at each serious step. Tuned.
_GROWTH_OF_THE_SUBSPACE, _SHRINKING_OF_THE_SUBSPACE = 2, 4
# It stops growing once a Newton step of its program takes so many operations: a few milliseconds.
_SDP_OPERATIONS = 2e8
# A call finds so many eigenvectors beyond the rank, so that a gap separates them from the rest.
_BEYOND_THE_RANK = 6
# The cuts that an eigenvalue keeps. Each has a factor, which is as large as the subspace.
_SPECTRAL_CUTS = 30
# The estimate of the curvature raises the diagonal of λ I - M by this fraction of its mean.
_LEAST_GAP = 0.1


class SpectralModel(TermModel):
    """The spectral model of one component, whose cuts are kept in `bundle`.

    Attributes
    ----------
    basis : ndarray
        An orthonormal basis of the subspace, ordered by importance to the last step.
    """

    def __init__(self, pencil: Pencil, component: int, bundle: Bundle) -> None:
        self.component = component
        self.basis = np.zeros((pencil.order, 0))
        self._pencil = pencil
        self._bundle = bundle
        self._rank = 0  # the rank of the last W
        self._spare = 0  # further vectors, which null steps have shown a need for

    # The subspace

    def add_cuts(self, point: Evaluation, metric: Metric, t: float) -> None:
        """Update the subspace: keep the vectors with weight in W, and add new eigenvectors."""
        if not self._rank:  # there was no step yet, but a warm start may have brought cuts
            self.basis = self.primal_factor()[:, :_MOST_VECTORS]
            self._rank = self.basis.shape[1]
        self._spare += _GROWTH_OF_THE_SUBSPACE
        size, new = self._size, point.eigenvectors[self.component][:, : self._new_vectors]
        if size == self._pencil.order:
            self.basis = np.eye(size)
        else:
            vectors = np.hstack([self.basis[:, : size - new.shape[1]], new])
            self.basis = np.asarray(np.linalg.qr(vectors)[0])  # which keeps their order
        self._bundle.thin(self.component, _SPECTRAL_CUTS)

    def move_to(self, point: Evaluation) -> None:
        self._spare = max(self._spare - _SHRINKING_OF_THE_SUBSPACE, 0)

    @property
    def _size(self) -> int:
        """The dimension of the subspace: full if that is cheap, else adapted to the rank of W.

        Beyond a few spare vectors, it is limited by the cost of the SDP.
        """
        order, n = self._pencil.order, len(self._bundle.centre)
        if min(operations(order, n)) <= _SDP_OPERATIONS:
            return order
        least = min(self._rank + _FEWEST_SPARE_VECTORS, _MOST_VECTORS)
        size = least + self._rank // 2 + self._spare
        while size > least and min(operations(size, n)) > _SDP_OPERATIONS:
            size -= 1
        return min(size, order)

    @property
    def _new_vectors(self) -> int:
        room = max(self._size - self._rank, _FEWEST_SPARE_VECTORS)
        return max(room // 2, min(self._rank, room - _KEPT_WITHOUT_WEIGHT))

    @property
    def start(self) -> Array:
        """Starting vectors for the eigensolver at the next call, one for each pair to be found."""
        return self.basis[:, : max(self._new_vectors, self._rank + _BEYOND_THE_RANK)]

    # The block of the subproblem

    def block(self) -> Block:
        value = float(self._bundle.component_values[self.component])
        return self._pencil.block(self.basis, self._bundle.centre, value, self.component)

    def take_solution(self, solution: BlockSolution, block: Block) -> None:
        """Add the cut of W, and rotate the basis so that W and its slack are diagonal."""
        weights, slacks = solution
        shares, shape = np.linalg.eigh(weights)
        self._add_cut(block.basis @ (shape * np.sqrt(shares.clip(0))))
        _, rotation = np.linalg.eigh(slacks / (np.trace(slacks) or 1.0) - weights)
        self.basis = block.basis @ rotation
        self._rank = int(np.count_nonzero(shares > _LEAST_SHARE * shares[-1]))

    def cancel(self, slope: Array) -> Array:
        """Add a cut with about the aggregate's slope minus `slope`. Return the uncancelled part."""
        factor = self.primal_factor()
        wanted = self._pencil.slope(factor) - slope
        return self._add_cut(with_slope(self._pencil, factor, wanted)) - wanted

    def _add_cut(self, factor: Array) -> Array:
        """Add the cut of the matrix ``factor @ factor.T``, and return its slope."""
        factor = compressed(factor, EPS, factor.shape[1])
        slope = self._pencil.slope(factor)
        height = _height(self._pencil.at(self._bundle.centre), factor)
        self._bundle.add_cut(self.component, slope, height, Primal(0.0, {}, factor))
        return slope

    # Information about the term

    def primal_factor(self) -> Array:
        """V, with ``V @ V.T`` the matrix behind the aggregate cut. Before a step it is empty."""
        primal = self._bundle.aggregate_primal(self.component)
        if primal is None or primal.factor is None:
            return np.zeros((self._pencil.order, 0))
        return primal.factor

    def restated(self, cuts: Cuts) -> Cuts | None:
        """An earlier run's cuts, with this component's made afresh from their factors.

        They then hold even if the matrices have changed. Return None if a factor does not fit.
        """
        slopes, errors = np.array(dense(cuts.subgradients)), cuts.errors.copy()
        matrix = self._pencil.at(cuts.centre)
        for j in np.flatnonzero(cuts.components == self.component):
            primal = cuts.primals[j]
            if primal is None or primal.factor is None or len(primal.factor) != self._pencil.order:
                return None
            factor = primal.factor / np.linalg.norm(primal.factor)
            slopes[j] = self._pencil.slope(factor)
            errors[j] = abs(cuts.component_values[self.component] - _height(matrix, factor))
        return cuts._replace(subgradients=slopes, errors=errors)

    def curvatures(self, centre: Evaluation) -> Array:
        """The diagonal of the Hessian along the kink (Helmberg, Overton and Rendl 2014), roughly.

        It takes ``λ I - M`` for diagonal, and the primal matrix for the mean of its estimate and of
        the identity. For a graph it is about 1 over the degrees.
        """
        pencil, factor = self._pencil, self.primal_factor()
        factor = factor if factor.size else centre.eigenvectors[self.component]
        gaps = np.abs(centre.component_values[self.component] - pencil.at(centre.x).diagonal())
        gaps += _LEAST_GAP * (gaps.mean() or 1.0)
        return pencil.squares(1 / gaps, factor / np.linalg.norm(factor)) + pencil.squares(1 / gaps)

    def slope_sizes(self, point: Evaluation, others: Array) -> Array:
        return np.maximum(others, self._pencil.slope_sizes)

    def term_sizes(self, centre: Evaluation, others: Array) -> Array:
        return np.maximum(others, self._pencil.slope_sizes)


def _height(matrix: Matrix, factor: Array) -> float:
    """The value of the cut of ``factor @ factor.T`` at this matrix, rounded down."""
    rounding = 4 * EPS * np.vdot(np.abs(factor), abs(matrix) @ np.abs(factor))
    return float(np.vdot(factor, matrix @ factor) - rounding)
