"""Estimators for scikit-learn, which come with the extra ``bundletr[sklearn]``."""

from bundletr._problem.dependencies import import_extra

import_extra("sklearn", "sklearn", "bundletr.estimators")

from ._regressor import SparseRegressor  # noqa: E402

__all__ = ["SparseRegressor"]
