"""Solver time per oracle call with each QP backend: the best of several runs, taken in turns."""

import time

import bundletr as bt
from bundletr import problems

BACKENDS, ROUNDS = ("auto", "osqp", "cvxpy"), 7


def milliseconds_per_call(problem: problems.Problem, qp: str) -> float:
    """Without the oracle's own time."""
    in_oracle = []

    def timed(x):
        started = time.perf_counter()
        answer = problem.oracle(x)
        in_oracle.append(time.perf_counter() - started)
        return answer

    started = time.perf_counter()
    result = bt.minimize(timed, problem.x0, method=bt.BundleTrustRegion(qp=qp))
    assert result.success
    return 1e3 * (time.perf_counter() - started - sum(in_oracle)) / result.nfev


def row(name: str) -> str:
    problem = problems.get(name)
    rounds = [[milliseconds_per_call(problem, qp) for qp in BACKENDS] for _ in range(ROUNDS)]
    ours, *others = map(min, zip(*rounds, strict=True))
    return f"| {name} | {ours:.2f} |" + "".join(f" {ms:.1f} ({ms / ours:.1f}) |" for ms in others)


if __name__ == "__main__":
    print("| milliseconds per call (ratio) | " + " | ".join(BACKENDS) + " |")
    for name in filter(problems.is_available, ("TR48", "Goffin", "Maxquad")):
        print(row(name), flush=True)
