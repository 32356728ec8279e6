"""The solver's own time over the oracle's, on large problems, at default options."""

import argparse
import time

import numpy as np
from field_problems import FROM_FILES, GENERATED, FieldProblem, Oracle, has_data

import bundletr as bt


def row(problem: FieldProblem, qp: str, time_limit: float) -> list[str]:
    in_oracles = []

    def timed(oracle: Oracle) -> Oracle:
        def call(x: np.ndarray) -> tuple[float, np.ndarray]:
            started = time.perf_counter()
            answer = oracle(x)
            in_oracles.append(time.perf_counter() - started)
            return answer

        return call

    objective = bt.Sum([*map(timed, problem.oracles), *problem.known])
    options = {"method": bt.BundleTrustRegion(qp), "time_limit": time_limit}
    started = time.perf_counter()
    result = bt.minimize(objective, problem.x0, bounds=problem.bounds, **options)
    seconds = time.perf_counter() - started
    optimum = problem.optimum()
    return [
        f"{len(problem.x0):,}",
        str(len(problem.oracles)),
        result.status.name,
        f"{(result.fun - optimum) / (1 + abs(optimum)):.0e}",
        f"{result.nfev:,}",
        f"{seconds:.1f}",
        f"{seconds / sum(in_oracles) - 1:.1f}",
    ]


def main() -> None:
    every = GENERATED | FROM_FILES
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=every, help="run these problems")
    parser.add_argument("--seed", type=int, default=0, help="of the generated data")
    parser.add_argument("--qp", default="auto")
    parser.add_argument("--time-limit", type=float, default=120.0)
    arguments = parser.parse_args()
    if not has_data():
        print("BUNDLETR_DATA names no data folder: the road networks and theta1 are left out.")
        every = GENERATED
    print("| problem | n | oracles | status | error | calls | seconds | solver / oracle |")
    for name in arguments.only or every:
        cells = row(every[name](arguments.seed), arguments.qp, arguments.time_limit)
        print("| " + " | ".join([name, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
