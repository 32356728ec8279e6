"""The affine maps of `.of` and `.on`, and a black box composed with such a map."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Number
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from bundletr._problem.batch import Batch, BlackBox, FeasibilityCut, Request, Total
from bundletr._problem.derivatives.autodiff import Autodiff
from bundletr._problem.inputs import (
    as_ndarray,
    describe,
    read_usable_matrix,
    read_vector,
    real_array,
    require_finite,
)
from subproblems.composite import AffineMap, written_out
from subproblems.linalg import Array, length

_SMALL_OPERATOR = 10**6  # entries: so small an operator is written out, which lets it be factored


class Argument(Protocol):
    is_flattened: bool  # whether it was given several axes, which the term does not get to see

    def map(self, n: int) -> AffineMap:
        """The affine map, for an x with n entries."""

    def shape_of(self, inner: AffineMap) -> tuple[int, ...]:
        """The shape in which a term sees the result of that map."""


def product(matrix: Any, offset: Any) -> Product | Multiple:
    """``A @ x - b``, for any A that a user may give."""
    return Multiple(matrix, offset) if is_number(matrix) else Product(matrix, offset)


def is_number(given: Any) -> bool:
    return isinstance(given, Number) or getattr(given, "shape", None) == ()


class Product:
    """``A @ x - b``."""

    is_flattened = False

    def __init__(self, matrix: Any, offset: Any) -> None:
        if not isinstance(matrix, LinearOperator):
            matrix = read_usable_matrix(matrix, "A")
        elif matrix.shape[0] * matrix.shape[1] <= _SMALL_OPERATOR:
            matrix = read_usable_matrix(written_out(matrix), "A")
        if not isinstance(matrix, LinearOperator):
            require_finite(matrix.data if sparse.issparse(matrix) else matrix, "A")
        self._map = AffineMap(matrix, _offsets(offset, matrix.shape[0], "row of A"))

    def __repr__(self) -> str:
        return "of({} x {})".format(*self._map.shape)

    def map(self, n: int) -> AffineMap:
        if self._map.shape[1] != n:
            found = f"A has shape {self._map.shape}"
            raise ValueError(f"{found}; expected {n} columns, one for each variable")
        return self._map

    def shape_of(self, inner: AffineMap) -> tuple[int, ...]:
        return inner.shape[:1]


class Multiple:
    """``a * x.ravel() - b``, for a number a."""

    def __init__(self, factor: Any, offset: Any) -> None:
        self._factor = read_vector(factor, "A", 1, "number").item()
        self._offset = None if offset is None else real_array(offset, "b")
        self.is_flattened = self._offset is not None and self._offset.squeeze().ndim > 1

    def __repr__(self) -> str:
        return f"of({self._factor:g})"

    def map(self, n: int) -> AffineMap:
        identity, offsets = AffineMap.identity(n), _offsets(self._offset, n, "variable")
        if self._factor == 1 and not offsets.any():
            return identity
        return AffineMap(self._factor * identity.matrix, offsets)

    def shape_of(self, inner: AffineMap) -> tuple[int, ...]:
        return inner.shape[:1]


def _offsets(given: Any, count: int, per: str) -> Array:
    is_one = given is None or as_ndarray(given, "b").ndim == 0
    offsets = np.full(count, 0.0 if given is None else given) if is_one else given
    return read_vector(offsets, "b", count, per)


class Selection:
    """``x.ravel()[index]``."""

    def __init__(self, index: Any, keep_shape: Any) -> None:
        if not isinstance(keep_shape, bool | np.bool_):
            raise TypeError(f"keep_shape is {describe(keep_shape)}; expected True or False")
        if not isinstance(index, slice):
            index = _indices(index, bool(keep_shape))
        has_axes = np.ndim(index) > 1
        self._shape = index.shape if has_axes and keep_shape else None
        self.is_flattened = has_axes and not keep_shape
        self._index = index if isinstance(index, slice) else index.ravel()

    def __repr__(self) -> str:
        index = self._index
        return f"on({index})" if isinstance(index, slice) else f"on({len(index)} indices)"

    def map(self, n: int) -> AffineMap:
        try:
            indices = np.arange(n)[self._index]
        except IndexError as error:
            raise ValueError(f"the index in .on does not fit {n} variables: {error}") from None
        if not len(indices):
            raise ValueError(f"the index in .on picks none of the {n} variables; expected some")
        return AffineMap.picking(indices, n)

    def shape_of(self, inner: AffineMap) -> tuple[int, ...]:
        return self._shape or inner.shape[:1]


def _indices(given: Any, keep_shape: bool) -> Any:
    index = np.array(as_ndarray(given, "index"))
    if not index.size:
        raise ValueError("index is empty; expected some variables")
    if index.dtype.kind not in "iub":
        raise TypeError(f"index is {describe(given)}; expected a slice or integer indices")
    if keep_shape and index.dtype.kind == "b" and index.ndim > 1:
        raise TypeError(
            "index is a mask, which gives its variables no shape; with keep_shape=True, expected "
            "integer indices, such as a slice of np.arange(x0.size).reshape(x0.shape)"
        )
    return index


@dataclass(frozen=True)
class Through:
    """A black box composed with a map: it is called at z = map(x), and its cuts are mapped to x."""

    black_box: BlackBox
    argument: Argument
    inner: AffineMap | None = None  # once the number of variables is known

    @property
    def _term_name(self) -> str:
        return f"{self.black_box.term_name}.{self.argument!r}"

    @property
    def _cut_length(self) -> int:
        assert self.inner is not None
        matrix = self.inner.matrix
        return (
            len(np.unique(matrix.tocsr().indices)) if sparse.issparse(matrix) else matrix.shape[1]
        )

    def _differentiated(self, autodiff: Autodiff) -> Through:
        inner = self.argument.map(len(autodiff.lower))
        black_box = self.black_box.differentiated(autodiff_behind(inner, autodiff))
        return Through(black_box, self.argument, inner)

    def __call__(self, x: Array, *args: Any, accuracy: float = 0.0) -> Total:
        inner = self.inner or self.argument.map(x.size)
        batch = Batch({0: self.black_box}, args, self.argument.shape_of(inner), np.geterr())
        total = batch(Request(inner(x.ravel()), None, accuracy))
        return replace(
            total,
            slope=inner.pull(total.slope),
            more=[np.append(row[0], inner.pull(row[1:])) for row in total.more],
            feasibility_cuts=[_pulled(cut, inner) for cut in total.feasibility_cuts],
        )


def autodiff_behind(inner: AffineMap, autodiff: Autodiff) -> Autodiff:
    """The `Autodiff` for z = inner(x), with the bounds that z inherits from x."""
    if inner.picked is not None:
        return Autodiff(inner(autodiff.lower), inner(autodiff.upper))
    return Autodiff(*np.full((2, inner.shape[0]), [[-np.inf], [np.inf]]))


def _pulled(cut: FeasibilityCut, inner: AffineMap) -> FeasibilityCut:
    normal = inner.pull(cut.normal)
    size = length(normal) or 1.0
    return FeasibilityCut(normal / size, (cut.offset + float(cut.normal @ inner.offset)) / size)
