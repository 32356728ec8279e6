"""A run's exact state as JSON and arrays.

Only classes of this library are rebuilt, attribute by attribute, and no code of theirs is run.
What the user gave is never stored: it is referred to by its place in a run that has not started.
"""

import hashlib
import json
import secrets
import sys
from collections import deque
from collections.abc import Iterator
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from types import MethodType
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from scipy.sparse import csr_array

from bundletr._driver.solver import Method, Solver
from bundletr._problem.linear_constraints import Constraints
from bundletr._problem.nonlinear_constraints import NonlinearConstraints
from bundletr._problem.problem import Problem
from subproblems.composite import Known
from subproblems.spectral import Pencil
from subproblems.splitting import Split

_GIVEN = (Problem, Constraints, NonlinearConstraints, Known, Split, Pencil, Method)
_PACKAGES = ("bundletr.", "subproblems.")


class Encoded(NamedTuple):
    tree: Any  # JSON, as an array of bytes
    blob: Any  # the bytes of all arrays, as one array


@cache
def code_signature() -> str:
    """An exact state fits only the code that wrote it. Code that cannot be read fits no other."""
    digest = hashlib.sha256()
    for package in ("bundletr", "subproblems"):
        sources = list(_sources(resources.files(package)))
        digest.update(b"".join(sources) or secrets.token_bytes())
    return digest.hexdigest()


def _sources(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _sources(entry)
        elif entry.name.endswith(".py"):
            yield entry.read_bytes()


def given_objects(solver: Solver, problem: Problem) -> list[Any]:
    """The objects that are referred to and not stored, in an order that any process finds.

    They include the parts of the problem, since a solver that takes over later may hold those.
    """
    encoder = _Encoder([], may_add=True)
    encoder.encode((solver, problem.objective.known, problem.constraints))
    return encoder.given


def encode(root: Any, given: list[Any]) -> Encoded:
    encoder = _Encoder(given, may_add=False)
    tree = json.dumps(encoder.encode(root)).encode()
    return Encoded(np.frombuffer(tree, np.uint8), np.frombuffer(b"".join(encoder.chunks), np.uint8))


def decode(encoded: Encoded, given: list[Any]) -> Any:
    return _Decoder(encoded.blob, given).decode(json.loads(encoded.tree.tobytes()))


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith(_PACKAGES)


class _Encoder:
    """Each node is a JSON scalar, or a list that starts with its kind."""

    def __init__(self, given: list[Any], may_add: bool) -> None:
        self.given, self._may_add = given, may_add
        self.chunks: list[bytes] = []
        self._size, self._numbers = 0, dict[int, int]()

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return ["scalar", value.dtype.str, value.item()]
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value)
        if type(value) is csr_array:
            return [
                "sparse",
                value.shape,
                *map(self._array, (value.data, value.indices, value.indptr)),
            ]
        if type(value) in (list, tuple):
            return [type(value).__name__, *map(self.encode, value)]
        if type(value) is deque:
            return ["deque", value.maxlen, *map(self.encode, value)]
        if type(value) is dict:
            return ["dict", *([self.encode(k), self.encode(v)] for k, v in value.items())]
        if isinstance(value, np.random.Generator):
            return ["random", value.bit_generator.state]
        if isinstance(value, MethodType) and _is_ours(type(value.__self__)):
            return ["method", self.encode(value.__self__), value.__name__]
        return self._object(value)

    def _object(self, value: Any) -> Any:
        kind = type(value)
        for index, other in enumerate(self.given):
            if other is value:
                return ["given", index]
        if not _is_ours(kind) or (isinstance(value, _GIVEN) and self._may_add):
            if not self._may_add:
                raise TypeError(f"the state holds a {kind.__name__}, which cannot be stored")
            self.given.append(value)
            return None
        name = [kind.__module__, kind.__qualname__]
        if isinstance(value, tuple):
            return ["record", name, *map(self.encode, value)]
        if id(value) in self._numbers:
            return ["again", self._numbers[id(value)]]
        self._numbers[id(value)] = len(self._numbers)
        return ["object", name, {key: self.encode(item) for key, item in vars(value).items()}]

    def _array(self, array: np.ndarray[Any, Any]) -> Any:
        """Store an array without trailing zeros, in its memory order, which affects rounding."""
        order: Any = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
        data = b"" if self._may_add else array.tobytes(order).rstrip(b"\0")
        self.chunks.append(data)
        self._size += len(data)
        place = (self._size - len(data), len(data))
        return ["array", dtype_to_descr(array.dtype), array.shape, order, *place]


class _Decoder:
    def __init__(self, blob: Any, given: list[Any]) -> None:
        self._blob, self._given, self._objects = blob, given, list[Any]()

    def decode(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        return getattr(self, f"_read_{node[0]}")(*node[1:])

    def _read_scalar(self, dtype: str, value: Any) -> Any:
        return np.dtype(dtype).type(value)

    def _read_array(self, descr: Any, shape: Any, order: Any, start: int, length: int) -> Any:
        descr = descr if isinstance(descr, str) else list(map(tuple, descr))
        dtype = descr_to_dtype(descr)
        data = np.zeros(dtype.itemsize * int(np.prod(shape)), dtype=np.uint8)
        data[:length] = self._blob[start : start + length]
        return data.view(dtype).reshape(shape, order=order)

    def _read_sparse(self, shape: list[int], *arrays: Any) -> Any:
        matrix = csr_array(self._read_tuple(*arrays), shape=tuple(shape))
        matrix.check_format()
        return matrix

    def _read_list(self, *items: Any) -> list[Any]:
        return [self.decode(item) for item in items]

    def _read_tuple(self, *items: Any) -> tuple[Any, ...]:
        return tuple(self._read_list(*items))

    def _read_deque(self, maxlen: int | None, *items: Any) -> deque[Any]:
        return deque(self._read_list(*items), maxlen)

    def _read_dict(self, *pairs: Any) -> dict[Any, Any]:
        return {self.decode(key): self.decode(value) for key, value in pairs}

    def _read_random(self, state: Any) -> np.random.Generator:
        generator = np.random.default_rng(0)
        generator.bit_generator.state = state
        return generator

    def _read_method(self, owner: Any, name: str) -> Any:
        owner = self.decode(owner)
        method = getattr(owner, name)
        if not (isinstance(method, MethodType) and method.__module__.startswith(_PACKAGES)):
            raise ValueError(f"{name} is not a method of this library")
        return method

    def _read_given(self, index: int) -> Any:
        return self._given[index]

    def _read_again(self, number: int) -> Any:
        return self._objects[number]

    def _read_record(self, name: list[str], *items: Any) -> Any:
        return tuple.__new__(_class(*name), self._read_list(*items))

    def _read_object(self, name: list[str], attributes: dict[str, Any]) -> Any:
        made: Any = object.__new__(_class(*name))
        self._objects.append(made)
        vars(made).update({key: self.decode(item) for key, item in attributes.items()})
        return made


def _class(module: str, name: str) -> Any:
    kind = vars(sys.modules[module])[name]
    if not (isinstance(kind, type) and _is_ours(kind)):
        raise ValueError(f"{module}.{name} is not a class of this library")
    return kind
