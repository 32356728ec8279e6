"""Pictures of runs, drawn with matplotlib. It comes with the extra ``bundletr[plot]``.

Each function draws on the axes `ax`, or on a new figure, and returns the axes. Legends stand to
the right of the axes, so make a figure of your own with ``layout="constrained"``.
"""

from ._compare import compare
from ._convergence import convergence
from ._cutting_planes import cutting_planes
from ._lasso_path import lasso_path
from ._path import path

__all__ = ["compare", "convergence", "cutting_planes", "lasso_path", "path"]
