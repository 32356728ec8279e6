"""jac="jax" and jac="torch".

Once JAX has started its threads, a fork is unsafe and JAX warns of it. Other tests fork, so all
that computes with JAX is in autodiff_cases.py, and runs in another process.
"""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from scipy.optimize import NonlinearConstraint

import bundletr as bt

ROOT = Path(__file__).parents[2]
ENTRY_POINTS = [
    lambda jac: bt.minimize(pytest.fail, [1.0], jac=jac),
    lambda jac: bt.least_squares(pytest.fail, [1.0], jac=jac),
    lambda jac: bt.Oracle(pytest.fail, jac),
    lambda jac: bt.Composite("l1", pytest.fail, jac),
    lambda jac: bt.minimize(pytest.fail, [1.0], constraints=NonlinearConstraint(sum, 0, 1, jac)),
]


def python(*arguments):
    quick = os.environ | {
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=ROOT, env=quick, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.skipif(not all(map(find_spec, ["jax", "torch"])), reason="needs jax and torch")
def test_with_the_real_libraries():
    run = python("-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/problem/autodiff_cases.py")
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("enter", ENTRY_POINTS)
@pytest.mark.parametrize("library", ["jax", "torch"])
def test_a_missing_library_names_its_extra(enter, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"bundletr\[{library}\]"):
        enter(library)


@pytest.mark.parametrize("enter", ENTRY_POINTS[:-1])  # to a constraint, a string means differences
def test_a_misspelt_library(enter):
    with pytest.raises(ValueError, match="did you mean 'torch'"):
        enter("pytorch")


def test_hess_names_no_other_library_than_jac():
    with pytest.raises(TypeError, match="the library that jac names"):
        bt.minimize(pytest.fail, [1.0], hess="jax")
