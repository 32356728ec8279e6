"""The regularized cutting-plane subproblem, and the routes that solve it. Internal."""

from .curved import CurvedQP as CurvedQP, Quadratics as Quadratics
from .routes import keeps_sparse as keeps_sparse
from .standard import Accuracy as Accuracy, Models as Models
