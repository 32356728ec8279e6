"""The subproblems of bundletr: arrays in, a step and its multipliers out."""

from ._bundle_qp import BundleStep, solve_bundle_qp
from ._polyhedron import Polyhedron
from ._routes import Multipliers
from .backends import DAQP, OSQP, Backend, Cvxpy, QPSolution, QuadraticProgram

__all__ = [
    "DAQP",
    "OSQP",
    "Backend",
    "BundleStep",
    "Cvxpy",
    "Multipliers",
    "Polyhedron",
    "QPSolution",
    "QuadraticProgram",
    "solve_bundle_qp",
]
