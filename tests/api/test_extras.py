"""What an import loads, and life without the extras."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

EXTRAS = ["dask", "distributed", "jax", "matplotlib", "sklearn", "torch"]


def output_of(code):
    command, root = [sys.executable, "-c", code], Path(__file__).parents[2]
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


@pytest.mark.parametrize(
    ("file", "named"),
    [("subproblems.py", "subproblems.py"), ("subproblems/__init__.py", "subproblems")],
)
@pytest.mark.parametrize("first", ["", "import subproblems"])
def test_a_module_that_hides_subproblems_is_named(file, named, first, tmp_path):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("print('theirs ran')")
    (tmp_path / "script.py").write_text(f"{first}\nimport bundletr")
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, tmp_path / "script.py"]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    message = run.stderr.splitlines()[-1]
    assert message.startswith(f"ImportError: {tmp_path / named} hides")
    assert "another name" in message
    assert ("theirs ran" in run.stdout) == bool(first)


@pytest.mark.slow
def test_a_folder_of_data_hides_nothing(tmp_path):
    (tmp_path / "subproblems").mkdir()
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import bundletr; print('done')"
    assert output_of(code) == ["done"]
