"""Total-variation denoising of a signal with three jumps. The penalty is written in cvxpy."""

import cvxpy as cp
import numpy as np
from scipy import sparse

import bundletr as bt

signal = np.repeat([0.0, 2.0, -1.0, 1.0], 100)
noisy = signal + 0.3 * np.random.default_rng(0).normal(size=400)

fit = bt.SquaredLoss(sparse.eye_array(400), noisy)
result = bt.minimize(fit + 3 * bt.CvxpyTerm(cp.tv), noisy)

print(result.status, "jumps after", np.flatnonzero(np.abs(np.diff(result.x)) > 0.5))
print(f"error {np.std(noisy - signal):.3f} before, {np.std(result.x - signal):.3f} after")
