"""What an import loads, and life without the extras."""

import subprocess
import sys
from pathlib import Path

import pytest

EXTRAS = ["dask", "distributed", "jax", "matplotlib", "sklearn", "torch"]


def output_of(code):
    command, root = [sys.executable, "-c", code], Path(__file__).parents[1]
    run = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert run.stderr == ""
    return run.stdout.splitlines()


@pytest.mark.parametrize(
    ("package", "absent"), [("bundletr", ["cvxpy", "osqp", *EXTRAS]), ("subproblems", ["bundletr"])]
)
def test_imports(package, absent):
    assert output_of(f"import sys, {package}; print(*sys.modules.keys() & {absent})") == [""]


def test_each_missing_extra_is_named():
    solved, *messages = output_of(f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))  # importing any of these now fails
import numpy as np, bundletr as bt
print(bt.minimize(lambda x: (abs(x[0] - 1), np.sign(x - 1)), [0]).status)
for use in (
    lambda: bt.minimize(abs, [1], jac="jax"),
    lambda: bt.minimize(abs, [1], jac="torch"),
    lambda: bt.plot,
    lambda: bt.estimators,
):
    try:
        use()
    except ImportError as error:
        print(error)
""")
    assert solved == "OPTIMAL"
    for extra, message in zip(["jax", "torch", "plot", "sklearn"], messages, strict=True):
        assert f"bundletr[{extra}]" in message
