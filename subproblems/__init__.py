"""The subproblems of bundletr: arrays in, a step and its multipliers out."""

from .backends import DAQP, OSQP, Backend, Cvxpy, QPSolution, QuadraticProgram
from .bundle_qp.routes import Multipliers
from .bundle_qp.step import BundleStep, solve_bundle_qp
from .polyhedron import Polyhedron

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
