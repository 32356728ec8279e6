"""Solver time per oracle call with each QP backend: the best of several runs, taken in turns."""

from functools import partial

from measuring import trace

import bundletr as bt
from bundletr import problems

BACKENDS, ROUNDS = ("auto", "osqp", "cvxpy"), 9


def milliseconds_per_call(problem: problems.Problem, qp: str) -> float:
    """Without the oracle's own time."""
    run = trace(partial(bt.minimize, method=bt.BundleTrustRegion(qp=qp)), (problem, {}))
    assert run.errors[-1] <= 1e-6
    return 1e3 * (run.seconds - run.oracle_seconds) / len(run.errors)


def row(name: str) -> str:
    problem = problems.get(name)
    rounds = [[milliseconds_per_call(problem, qp) for qp in BACKENDS] for _ in range(ROUNDS)]
    ours, *others = map(min, zip(*rounds, strict=True))
    return f"| {name} | {ours:.2f} |" + "".join(f" {ms:.1f} ({ms / ours:.1f}) |" for ms in others)


if __name__ == "__main__":
    print("| milliseconds per call (ratio) | " + " | ".join(BACKENDS) + " |")
    for name in filter(problems.is_available, ("TR48", "Goffin", "Maxquad")):
        print(row(name), flush=True)
