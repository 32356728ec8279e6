"""Rounds that an L1 fit needs as one oracle, and as a sum of blocks of its rows."""

from collections.abc import Callable

import numpy as np

import bundletr as bt

SIZES, BLOCKS = [(200, 10), (400, 20), (1000, 50)], [1, 5, 20, 50]


def l1_fit(a: np.ndarray, b: np.ndarray) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    return lambda x: (np.abs(a @ x - b).sum(), np.sign(a @ x - b) @ a)


def main() -> None:
    print(f"{'blocks':12}" + "".join(f"{count:6}" for count in BLOCKS))
    for m, n in SIZES:
        rng = np.random.default_rng(0)
        a = rng.normal(size=(m, n))
        b = a @ rng.normal(size=n) + rng.laplace(size=m)
        sums = (bt.Sum(l1_fit(a[i::k], b[i::k]) for i in range(k)) for k in BLOCKS)
        results = [bt.minimize(objective, np.zeros(n)) for objective in sums]
        assert all(result.success for result in results)
        print(f"{f'{m} x {n}':12}" + "".join(f"{result.nfev:6}" for result in results))


if __name__ == "__main__":
    main()
