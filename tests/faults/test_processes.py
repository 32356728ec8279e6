"""A run beside other threads, in a forked worker, and from any spelling of its folder."""

import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score

import bundletr as bt

ROOT = Path(bt.__file__).parents[1]
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

# The alarm ends a child that hangs, so that none outlives its test.
FORKING = """
import os, signal, threading
import numpy as np
import bundletr as bt

def in_a_child(work):
    if not (pid := os.fork()):
        signal.alarm(30)
        os._exit(0 if work() else 1)
    print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))

rng = np.random.default_rng(0)
"""
AFTER_A_CVXPY_TERM = """
import cvxpy as cp
a, b = rng.normal(size=(600, 300)), rng.normal(size=600)
def solve():
    return bt.minimize(bt.CvxpyTerm(lambda x: cp.norm(a @ x - b)), np.zeros(300)).success
assert solve()
in_a_child(solve)
"""
AFTER_A_SPARSE_QP = """
from scipy import sparse
from subproblems import Cvxpy, QuadraticProgram
rows = sparse.random_array((1500, 800), density=0.01, rng=rng, format="csr")
hessian, ones = sparse.eye_array(800, format="csc"), np.ones(1500)
qp = QuadraticProgram(hessian, rng.normal(size=800), rows, -ones, ones, 0 * ones)
assert Cvxpy().solve(qp)
in_a_child(lambda: Cvxpy().solve(qp))
"""
# Another thread stays inside OSQP, with a handler of its own for Ctrl-C as OSQP has.
DURING_OSQP = """
import ctypes, osqp
is_inside, original = threading.Event(), osqp.OSQP.solve
def stay(self, **options):
    if threading.current_thread().name == "other":
        ctypes.CDLL(None).signal(signal.SIGINT, ctypes.c_void_p(signal.SIG_IGN))
        is_inside.set()
        threading.Event().wait()
    return original(self, **options)
osqp.OSQP.solve = stay

def solve():
    distance = lambda x: (abs(x - 1).sum(), np.sign(x - 1))
    return bt.minimize(distance, [0.0, 3.0, -4.0], method=bt.BundleTrustRegion(qp="osqp")).success
def is_interrupted():
    signal.raise_signal(signal.SIGINT)
    return seen

seen = []
signal.signal(signal.SIGINT, lambda *_: seen.append(1))
threading.Thread(target=solve, name="other", daemon=True).start()
assert is_inside.wait(30)
in_a_child(solve)
in_a_child(is_interrupted)
"""
# Another thread stays inside an operator, called from a cached property of ours.
DURING_AN_OPERATOR = """
import traceback
from scipy.sparse.linalg import LinearOperator
is_inside = threading.Event()
def transposed(y):
    is_cached = any(frame.name == "__get__" for frame in traceback.extract_stack())
    if threading.current_thread().name == "other" and is_cached:
        is_inside.set()
        threading.Event().wait()
    return y
def solve():
    identity = LinearOperator((1100, 1100), lambda x: x, transposed, dtype=float)
    return bt.minimize(bt.L1().of(identity, 1.0), np.zeros(1100)).success

threading.Thread(target=solve, name="other", daemon=True).start()
assert is_inside.wait(30)
in_a_child(solve)
"""


def run(script, folder=ROOT):
    where = {**os.environ, "PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, capture_output=True, text=True, env=where, cwd=folder, timeout=300
    )


@needs_fork
@pytest.mark.parametrize(
    "script",
    [
        pytest.param(AFTER_A_CVXPY_TERM, id="after a CvxpyTerm", marks=pytest.mark.slow),
        pytest.param(AFTER_A_SPARSE_QP, id="after a sparse QP", marks=pytest.mark.slow),
        pytest.param(DURING_OSQP, id="during OSQP"),
        pytest.param(DURING_AN_OPERATOR, id="during an operator"),
    ],
)
def test_a_forked_worker_runs(script):
    ended = run(FORKING + script)
    assert set(ended.stdout.split()) == {"0"}, ended.stderr


def during_a_conic_solve(monkeypatch, work):
    """Run `work` in another thread, while this one is inside Clarabel. Return its result."""
    import clarabel

    results = []
    original = clarabel.DefaultSolver

    def solver(*data):
        if not results:
            with ThreadPoolExecutor(1) as pool:
                results.append(pool.submit(work).result())
        return original(*data)

    monkeypatch.setattr(clarabel, "DefaultSolver", solver)
    before = list(warnings.filters)
    assert bt.minimize(bt.CvxpyTerm(lambda x: cp.norm1(x - 1)), np.zeros(2)).success
    assert warnings.filters == before
    return results[0]


def test_cross_validation_runs_beside_a_cvxpy_term(monkeypatch):
    data = np.random.default_rng(0).normal(size=(30, 2))
    scores = during_a_conic_solve(
        monkeypatch, lambda: cross_val_score(Ridge(1e-6), data, data.sum(axis=1))
    )
    assert scores == pytest.approx(1)


def test_filters_that_are_copied_during_a_solve_silence_nothing(monkeypatch):
    copied = during_a_conic_solve(monkeypatch, lambda: pickle.dumps(warnings.filters))
    with warnings.catch_warnings():
        warnings.resetwarnings()
        warnings.filters[:] = pickle.loads(copied)
        with pytest.raises(UserWarning, match="yours"):
            warnings.warn("yours", UserWarning, stacklevel=1)


@pytest.mark.parametrize(
    "spelling", ["./", pytest.param("bundletr/..", marks=pytest.mark.slow), "a link"]
)
def test_any_spelling_of_our_folder_imports(spelling, tmp_path):
    first = ""
    if spelling == "a link":  # only `subproblems` is found through it
        spelling = str(tmp_path)
        (tmp_path / "subproblems").symlink_to(ROOT / "subproblems", target_is_directory=True)
    elif spelling == "bundletr/..":
        first = "import subproblems; del sys.path[0]"
    ended = run(f"import sys; sys.path.insert(0, {spelling!r})\n{first}\nimport bundletr")
    assert not ended.returncode, ended.stderr


def test_a_strangers_subproblems_is_named_under_any_spelling(tmp_path):
    (tmp_path / "subproblems").mkdir()
    (tmp_path / "subproblems" / "__init__.py").touch()
    ended = run("import sys; sys.path.insert(0, './'); import bundletr", tmp_path)
    assert "hides the package 'subproblems'" in ended.stderr
