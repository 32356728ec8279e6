"""A run leaves the user's process as it was: its warning filters, and its Ctrl-C."""

import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from helpers import distance, slow

import bundletr as bt


@pytest.mark.parametrize(
    ("fun", "qp"),
    [(distance + bt.CvxpyTerm(lambda x: 0.1 * cp.norm(x)), "auto"), slow(distance, "cvxpy")],
)
def test_runs_in_threads_leave_the_warning_filters(fun, qp):
    def solve(start):
        return bt.minimize(fun, np.full(3, start), method=bt.BundleTrustRegion(qp=qp))

    solve(0)  # importing a solver may add filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        assert all(result.success for result in pool.map(solve, range(6)))
    assert warnings.filters == before


# Each script runs in a process of its own, and signals only that process.
SOLVING = """
import os, signal, subprocess, sys, threading
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from subproblems import OSQP, Cvxpy, QuadraticProgram

backend, rng = eval(sys.argv[1]), np.random.default_rng(0)
rows = rng.normal(size=(150, 60)) * np.geomspace(1, 1e3, 60)
qp = QuadraticProgram(np.eye(60) / 1e3, rows[0], rows, -np.ones(150), np.ones(150), np.zeros(150))
backend.solve(qp)
"""
INTERRUPTED = """
def interrupt(delay):
    sender = subprocess.Popen(["sh", "-c", f"sleep {delay}; kill -INT {os.getpid()}"])
    while sender.poll() is None:
        backend.solve(qp)
    backend.solve(qp)

seen = []
signal.signal(signal.SIGINT, lambda *_: seen.append(1))
for k in range(8):
    interrupt(0.02 + 0.007 * k)
print(len(seen))
"""
AFTER_THREADS = """
signal.signal(signal.SIGINT, signal.default_int_handler)
with ThreadPoolExecutor(3) as pool:
    list(pool.map(backend.solve, [qp] * 12))
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    print("arrived")
"""


def output_of(script, backend):
    where = {**os.environ, "PYTHONPATH": str(Path(bt.__file__).parents[1])}
    where["OPENBLAS_NUM_THREADS"] = where["OMP_NUM_THREADS"] = "1"
    command = [sys.executable, "-c", SOLVING + script, backend]
    return subprocess.run(command, capture_output=True, text=True, env=where, check=True).stdout


@pytest.mark.skipif(not hasattr(signal, "pthread_sigmask"), reason="needs POSIX signals")
@pytest.mark.parametrize("backend", ["OSQP()", slow("Cvxpy('SCS')"), slow("Cvxpy('OSQP')")])
def test_ctrl_c_reaches_the_users_handler_also_after_threads(backend):
    assert output_of(INTERRUPTED + AFTER_THREADS, backend).split() == ["8", "arrived"]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "pthread_sigmask"), reason="needs POSIX signals")
@pytest.mark.parametrize("backend", ["OSQP()", "Cvxpy('SCS')"])
def test_ctrl_c_that_another_thread_takes_to_the_solver_is_passed_on(backend):
    """The solver can miss a signal that comes as it starts or ends, so most must arrive."""
    bystander = "threading.Thread(target=threading.Event().wait, daemon=True).start()\n"
    assert int(output_of(bystander + INTERRUPTED, backend).split()[-1]) >= 4
