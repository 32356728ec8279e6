"""Saving and resuming."""

import json
import os
import shutil
import subprocess
import sys
import time
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import rounding
from helpers import Recorder, assert_optimal, distance, l1_distance, slow, standard
from resumable_runs import fit, run
from scipy.optimize import LinearConstraint, NonlinearConstraint
from seams import save_checkpoints_every

import bundletr as bt

TESTS = Path(__file__).parents[1]
KINDS = [
    "bundle",
    "sum",
    "known terms",
    "groups",
    "cvxpy",
    "prox",
    "sparse rows",
    "nonlinear",
    "walls",
    "nonconvex",
    "dc",
    "proximal",
    "smooth",
    "decompose",
]
LATER_KINDS = ["inexact", "on demand", "eigenvalue sum", "mapped", "term constraint"]
WITHOUT_ORACLE = ["lasso", "eigenvalue", "mapped alone"]
LONG = ["nonlinear", "cvxpy", "sparse rows", "groups", "term constraint"]
FIXTURES = [
    *((kind, 1) for kind in [*KINDS, "lasso"]),
    *((kind, 2) for kind in [*KINDS, *LATER_KINDS, *WITHOUT_ORACLE]),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


def assert_same_run(result, expected):
    assert (result.status, result.nfev, result.nit) == (
        expected.status,
        expected.nfev,
        expected.nit,
    )
    assert np.array_equal(result.x, expected.x)
    assert np.array_equal(result.history["value"], expected.history["value"])
    assert np.all(np.diff(result.history["seconds"]) >= 0)


class Crashing:
    """Lets so many calls through."""

    def __init__(self, calls):
        self.calls, self.allowed = 0, calls

    def __call__(self, fun):
        def watched(x, **keywords):
            if self.calls == self.allowed:
                raise KeyboardInterrupt
            self.calls += 1
            return fun(x, **keywords)

        return watched


@pytest.mark.parametrize(
    ("kind", "interval"),
    [
        ("bundle", 0),
        *(slow(kind, 0) for kind in [*KINDS[1:], *LATER_KINDS, "level"]),
        *((kind, 1e9) for kind in [*KINDS, *LATER_KINDS, "level"] if kind not in LONG),
        *(slow(kind, 1e9) for kind in LONG),
    ],
)
def test_a_run_in_pieces_is_the_same_run(kind, interval, path, monkeypatch):
    """With a state after each step, or with the first state and a journal of all calls."""
    save_checkpoints_every(interval, monkeypatch)
    expected, calls, pieces, result = run(kind, alone := Crashing(-1)), 0, 0, None
    while result is None:
        with suppress(KeyboardInterrupt):
            result = run(kind, watch := Crashing(2 + alone.calls // 4), checkpoint=path)
        calls, pieces = calls + watch.calls, pieces + 1
    assert_same_run(result, expected)
    assert pieces > 1
    assert calls == alone.calls + pieces - 1  # one call to recognize the problem, and none lost


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
@pytest.mark.parametrize("kind", ["bundle", "dc", "proximal", "decompose", "lasso"])
def test_sigkill_at_random_moments_and_in_writes(kind, path):
    command = [sys.executable, TESTS / "resumable_runs.py", kind, path, json.dumps(rounding.seed)]
    where = {**os.environ, "PYTHONPATH": str(TESTS.parent)}
    killed = subprocess.run(command, capture_output=True, text=True, env=where, check=True)
    assert int(killed.stdout.split()[0]) >= 1
    assert_same_run(run(kind, checkpoint=path), run(kind))
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("kind", ["bundle", "lasso", "decompose"])
def test_budgets_count_the_whole_run(kind, path):
    for budget in (1, 2, 3):
        result = run(kind, checkpoint=path, maxfev=budget)
        assert (result.status, result.nfev) == (bt.Status.EVALUATION_LIMIT, budget)
    assert_same_run(run(kind, checkpoint=path), run(kind))


def test_a_finished_run_is_not_repeated(path):
    first, watch = run("bundle", checkpoint=path), Crashing(1)
    assert_same_run(run("bundle", watch, checkpoint=path), first)


def test_the_callback_sees_each_iteration_once(path):
    def note(step):
        seen.append(step.nit)
        if step.nit == 5:
            raise StopIteration

    seen = []
    assert run("bundle", checkpoint=path, callback=note).status is bt.Status.STOPPED
    assert run("bundle", checkpoint=path, callback=note).nit == len(seen) == len(set(seen))


def test_saves_keep_up_with_the_calls(path, monkeypatch):
    """On a clock that only the oracle moves."""

    def oracle(x):
        now[0] += seconds
        return problem.oracle(x)

    problem, now, saves = standard("CB2"), [0.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(os, "replace", lambda *_: saves.append(now[0]))  # a save's last act
    for seconds in (0.2, 0.45, 0.9, 30):
        saves[:] = now
        calls = bt.minimize(oracle, problem.x0, checkpoint=path).nfev
        assert np.diff(saves).max() <= max(1, seconds) + 1e-9
        assert len(saves) <= 3 + calls * min(1, 2 * seconds)


@pytest.mark.parametrize(
    "change", [{"tol": 1e-9}, {"method": "proximal-point"}, {"x0": np.ones(10) / 2}]
)
def test_other_settings_keep_the_cuts(change, path):
    problem = standard("Maxquad")
    given = {"fun": problem.oracle, "x0": problem.x0}
    first = bt.minimize(**given, checkpoint=path, maxfev=40)
    result = bt.minimize(**given | change, checkpoint=path)
    assert_optimal(result, problem.f_star)
    assert "were not used" not in result.message
    assert np.array_equal(result.history["value"][: first.nit], first.history["value"])


@pytest.mark.parametrize(
    ("kind", "version"), [slow(*one) if one[0] in LONG else one for one in FIXTURES]
)
def test_files_of_each_version_open_whole(kind, version, path):
    """They were written in the middle of a run, and must never be written again."""
    shutil.copy(TESTS / "fixtures" / f"{kind.replace(' ', '-')}-v{version}.ckpt", path)
    with np.load(path) as stored:
        values, best = stored["history/value"], stored["fun"]
        calls = json.loads(stored["header.json"])["calls"]
        cuts = len(stored.get("cuts/errors", ()))
    result, cold = run(kind, watch := Crashing(-1), checkpoint=path), run(kind)
    assert result.status is cold.status
    value = 36.519115 if kind == "nonlinear" else cold.fun  # the lower of two local minima
    assert result.fun == pytest.approx(value, rel=2e-3 if kind == "walls" else 2e-6, abs=1e-6)
    assert np.array_equal(result.history["value"][: len(values)], values)
    assert "were not used" not in result.message
    assert not cuts or np.all(result.history["cuts"][len(values) :][:1] >= cuts)
    assert result.nfev > calls
    assert kind in ("dc", *WITHOUT_ORACLE) or result.nfev == calls + watch.calls - 1
    rounded_up = best + 4 * np.spacing(abs(best))  # another processor wrote the file
    assert kind in ("decompose", "nonlinear", "sparse rows") or result.fun <= rounded_up
    assert result.maxcv < 1e-7


def test_the_file_holds_no_pickle(path):
    run("decompose", checkpoint=path)
    with np.load(path, allow_pickle=False) as stored:
        assert json.loads(stored["header.json"])["version"] == 2
        assert all(stored[name].dtype != object for name in stored if name != "header.json")


def with_header(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["header.json"] = json.dumps(json.loads(members["header.json"]) | changes)
    with zipfile.ZipFile(path, "w") as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)


def flip_a_byte(path):
    contents = bytearray(path.read_bytes())
    contents[contents.index(b"NUMPY") + 130] ^= 1
    path.write_bytes(contents)


def assert_refused(path, message, **given):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        bt.minimize(**{"fun": distance, "x0": np.zeros(3)} | given, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-30]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_byte, "damaged"),
        (lambda path: path.write_text("my notes"), "not a checkpoint"),
        (
            lambda path: (
                np.savez(path.with_suffix(""), [1]),
                os.replace(path.with_suffix(".npz"), path),
            ),
            "not a checkpoint",
        ),
        (lambda path: with_header(path, format="other"), "not a checkpoint"),
        (lambda path: with_header(path, version=3), "newer bundletr: it has format version 3"),
    ],
)
def test_bad_files_are_refused_and_left(spoil, message, path):
    bt.minimize(distance, np.zeros(3), checkpoint=path, maxfev=3)
    spoil(path)
    assert_refused(path, message)


def ball(radius, lower=-np.inf):
    return NonlinearConstraint(lambda x: x @ x - radius**2, lower, 0, jac=lambda x: 2 * x)


def with_cvxpy(*builds):
    return ({"fun": distance + bt.CvxpyTerm(build)} for build in builds)


def with_own_variable(weight):
    return lambda x: (weight * cp.sum(above := cp.Variable(3, nonneg=True)), [x <= above])


def hinge(weight):
    return bt.ProxTerm(lambda x: weight * x.clip(0).sum(), lambda x, t: x - x.clip(0, weight * t))


def cube(side):
    return bt.ProxTerm(
        lambda x: 0 if abs(x).max() <= side else np.inf, lambda x, t: x.clip(-side, side)
    )


def overlapping(weight):
    return bt.GroupL2([[0, 1]]) + bt.GroupL2([[1, 2]], weight)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"fun": l1_distance(np.ones(4)), "x0": np.zeros(4)}, "shape of x"),
        ({}, {"fun": l1_distance(np.array([1, -2, 2.5]))}, "another value"),
        ({}, {"bounds": (0, 9)}, "bounds"),
        ({}, {"fun": bt.Sum([distance, distance])}, "black boxes"),
        ({"fun": distance + bt.L1(5)}, {"fun": distance + bt.L1(6)}, "known terms"),
        (
            *({"constraints": LinearConstraint([1, a, 1], 0, 0)} for a in (1, 2)),
            "linear constraints",
        ),
        ({"constraints": ball(1)}, {"constraints": ball(2)}, "nonlinear constraints"),
        ({"constraints": ball(9)}, {"constraints": ball(9, 0)}, "nonlinear constraints"),
        (*({"constraints": LinearConstraint([a, a, 0], 1, 9)} for a in (1, -1)), "linear"),
        (
            *({"constraints": LinearConstraint([[1e15, 0, 0], [0, 1, a]], ub=9)} for a in (1, 2)),
            "linear constraints",
        ),
        (*with_cvxpy(lambda x: 0.1 * cp.norm(x), lambda x: 5 * cp.norm(x)), "CvxpyTerm"),
        (*with_cvxpy(lambda x: (0, [x <= 1e6]), lambda x: (0, [x <= 2e6])), "CvxpyTerm"),
        (*with_cvxpy(lambda x: (0, [x[0] <= 1]), lambda x: (0, [x[0] == 1])), "CvxpyTerm"),
        (*with_cvxpy(with_own_variable(0.1), with_own_variable(0.2)), "CvxpyTerm"),
        (*({"fun": distance + hinge(weight)} for weight in (0.1, 5)), "ProxTerm"),
        (*({"fun": distance + cube(side)} for side in (5, 6)), "ProxTerm"),
        (*({"fun": distance + overlapping(weight)} for weight in (0.1, 5)), "known terms"),
        (*({"fun": distance + bt.L1() - bt.GroupL2([[0, 1]], w)} for w in (0.1, 1)), "known terms"),
    ],
)
def test_the_file_of_another_problem_is_refused_and_left(first, second, message, path):
    bt.minimize(**{"fun": distance, "x0": np.zeros(3)} | first, checkpoint=path, maxfev=3)
    assert_refused(path, f"another problem: .*{message}", **second)


def test_a_file_of_version_1_is_refused_if_its_value_shows_another_term(path):
    shutil.copy(TESTS / "fixtures" / "cvxpy-v1.ckpt", path)
    heavier = bt.CvxpyTerm(lambda x: (5 * cp.norm(x), [cp.norm(x, 1) <= 0.5]))
    assert_refused(path, "known terms", fun=partial(fit, slice(None)) + heavier, x0=np.zeros(6))


def test_a_noisy_oracle_is_recognized(path):
    def noisy(x):
        return distance(x)[0] + 1e-3 * rng.normal(), distance(x)[1]

    rng = np.random.default_rng(0)
    bt.minimize(noisy, np.zeros(3), checkpoint=path, maxfev=3)
    assert bt.minimize(noisy, np.zeros(3), checkpoint=path).fun < 1.05


def test_a_failed_write_warns_once_and_the_run_goes_on(tmp_path, monkeypatch):
    def remove_the_folder(step):
        shutil.rmtree(tmp_path / "folder", ignore_errors=True)

    save_checkpoints_every(0, monkeypatch)
    (tmp_path / "folder").mkdir()
    with pytest.warns(RuntimeWarning, match="could not be written") as caught:
        result = run("bundle", checkpoint=tmp_path / "folder" / "run", callback=remove_the_folder)
    assert [warning.filename for warning in caught] == [str(TESTS / "resumable_runs.py")]
    assert_same_run(result, run("bundle"))


def test_a_full_disk_leaves_the_last_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    run("bundle", checkpoint=path, maxfev=4)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space"):
        assert run("bundle", checkpoint=path).success
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, [path.name])


def test_mistakes_are_named(tmp_path):
    oracle = Recorder(distance)
    with pytest.raises(TypeError, match="checkpoint is True; expected a path"):
        bt.minimize(oracle, np.zeros(3), checkpoint=True)
    with pytest.raises(ValueError, match="is a directory"):
        bt.minimize(oracle, np.zeros(3), checkpoint=tmp_path)
    assert not oracle.points
