"""The few places where tests of whole runs must reach into the library.

Each function brings about in a small run what a user meets only in a long, large or faulty one.
When the source moves, this file follows it.
"""

from bundletr._problem.problem import Incumbent


def save_checkpoints_every(seconds, monkeypatch):
    """Whatever a save costs, and however long a call takes. With 0, after each call and step."""
    monkeypatch.setattr("bundletr._driver.checkpoint.saving._INTERVAL", seconds)
    monkeypatch.setattr("bundletr._driver.checkpoint.saving._OVERHEAD", 1e9)
    monkeypatch.setattr("bundletr._driver.checkpoint.saving._SLOW_CALL", 1e9)


def be_another_release(monkeypatch):
    monkeypatch.setattr("bundletr._driver.checkpoint.exact_state.code_signature", lambda: "another")


def compute_at(operations_per_second, monkeypatch):
    monkeypatch.setattr("subproblems.clock._operations_per_second", lambda: operations_per_second)


def model_eigenvalues_on_a_subspace(monkeypatch):
    monkeypatch.setattr("bundletr._bundle.models.eigenvalues._SDP_OPERATIONS", 0)


def find_eigenvalues_iteratively(monkeypatch):
    """Above the order 100."""
    monkeypatch.setattr("subproblems.spectral.eigenpairs._SMALL", 100)


def prefer_interior_points(monkeypatch):
    monkeypatch.setattr("bundletr._methods.by_structure._FOR_INTERIOR_POINTS", 0)


def cripple_the_sparse_linear_solver(monkeypatch):
    """That of `least_squares` gets no factorization, and two iterations."""
    solver = "bundletr._methods.least_squares.sparse_solver"
    monkeypatch.setattr(f"{solver}._FIRST", 2)
    monkeypatch.setattr(f"{solver}._MOST", 2)
    monkeypatch.setattr(f"{solver}.front_width", lambda _: 10**9)


def forge_the_best_point(task, x, value, of_oracles):
    """Do to the `task` of a `CustomMethod` what only a fault in one of our own methods could."""
    task._problem.best = Incumbent(x, value, 0.0, of_oracles=of_oracles)
