"""Terms on threads, on processes, and on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from helpers import slow
from inexact_oracles import lowered
from resumable_runs import choice, fit, walled

import bundletr as bt

TERMS = [partial(fit, [i, i + 1]) for i in range(0, 40, 2)]
ZERO = np.zeros(6)


@contextmanager
def cluster(workers=2):
    distributed = pytest.importorskip("distributed")
    # Without an address, the scheduler's HTTP server would listen on all interfaces.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local = {"host": "127.0.0.1", "scheduler_kwargs": scheduler, "silence_logs": 100}
    size = {"n_workers": workers, "threads_per_worker": 1, "processes": True}
    with (
        distributed.LocalCluster(**size, **local) as running,
        distributed.Client(running, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def dask():
    with cluster() as client:
        yield client


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(params=["threads", "processes", slow("dask")])
def executor(request):
    return request.getfixturevalue(request.param)


def assert_same_run(result, expected):
    assert (result.status, result.nfev) == (expected.status, expected.nfev)
    assert np.array_equal(result.x, expected.x)
    assert np.array_equal(result.history["value"], expected.history["value"])


@pytest.mark.parametrize(
    ("objective", "options"),
    [
        (bt.Sum(TERMS) + bt.L1(2), {}),
        (bt.Sum(TERMS * 13), {"method": bt.BundleTrustRegion(max_models=7), "maxfev": 5}),
        (bt.Sum(TERMS[:4]) + walled, {"maxfev": 10}),
        (bt.Sum(TERMS[:6]) + bt.SCAD(1) - bt.Sum(TERMS[:2]) / 2, {"maxfev": 10}),
    ],
    ids=["terms", "grouped", "domain", "difference"],
)
def test_the_run_equals_the_serial_one(objective, options, executor):
    result = bt.minimize(objective, ZERO, executor=executor, **options)
    assert_same_run(result, bt.minimize(objective, ZERO, **options))


def test_decompose_equals_the_serial_run(executor):
    solve = partial(bt.decompose, [partial(choice, i) for i in range(8)], lower=ZERO, upper=1)
    assert_same_run(solve(executor=executor), solve())


def fragile(x):
    if x.any():
        raise LookupError("no such scenario")
    return 0.0, 0 * x


def test_an_error_names_the_term_and_keeps_the_work(executor):
    with pytest.raises(LookupError, match="no such scenario") as caught:
        bt.minimize(bt.Sum([*TERMS[:7], fragile, *TERMS[7:], fragile]), ZERO, executor=executor)
    assert "term 7" in caught.value.__notes__[0]
    assert caught.value.partial_result.fun == pytest.approx(bt.Sum(TERMS)(ZERO)[0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [slow("processes"), slow("dask")])
def test_a_term_that_cannot_be_pickled(kind, request):
    lock, executor = threading.Lock(), request.getfixturevalue(kind)
    with pytest.raises(TypeError, match=r"term 2 cannot be pickled.*top level.*ThreadPoolExecutor"):
        bt.minimize(bt.Sum([*TERMS[:2], lambda x: (lock.locked(), x)]), ZERO, executor=executor)
    assert bt.minimize(bt.Sum(TERMS), ZERO, executor=executor, maxfev=2).nfev == 2


def test_an_executor_of_another_kind():
    with pytest.raises(TypeError, match="executor is 4; expected a concurrent"):
        bt.minimize(bt.Sum(TERMS), ZERO, executor=4)


class Tracked:
    """A term that notes in a file each time that it is pickled, and each process that calls it."""

    def __init__(self, term, log):
        self.term, self.log = term, log

    def __getstate__(self):
        self.note("pickled")
        return vars(self)

    def __call__(self, x):
        self.note(os.getpid())
        return self.term(x)

    def note(self, what):
        with open(self.log, "a") as log:
            print(what, file=log)


@pytest.mark.slow
def test_dask_gets_the_data_once(dask, tmp_path):
    log = tmp_path / "log"
    result = bt.minimize(bt.Sum(Tracked(term, log) for term in TERMS), ZERO, executor=dask)
    lines = log.read_text().split()
    assert result.nfev > 5
    assert lines.count("pickled") == len(TERMS)
    assert len(set(lines) - {"pickled", str(os.getpid())}) == 2
    assert str(os.getpid()) not in lines


def deadly(marker, x):
    """Kills its worker once, in the middle of a round."""
    if x.any() and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return 0.0, 0 * x


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_killed_dask_workers_change_nothing(tmp_path):
    def kill_a_worker(step):
        if step.nit == 4:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    objective = bt.Sum([*TERMS, partial(deadly, tmp_path / "marker")])
    with cluster() as client:
        result = bt.minimize(objective, ZERO, executor=client, callback=kill_a_worker)
    assert (tmp_path / "marker").exists()
    assert result.nit > 4
    assert_same_run(result, bt.minimize(objective, ZERO))


@pytest.mark.slow
def test_an_adaptive_cluster_with_no_workers():
    def lose_the_workers(step):
        if step.nit == 2:
            client.cluster.sync(client.cluster.scale_down, list(client.cluster.workers))

    objective = bt.Sum(TERMS)
    with cluster(workers=0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms")
        result = bt.minimize(objective, ZERO, executor=client, callback=lose_the_workers)
    assert result.nit > 2
    assert_same_run(result, bt.minimize(objective, ZERO))


def test_terms_on_demand(executor):
    objective = bt.Sum(bt.Oracle(partial(lowered, term), on_demand=True) for term in TERMS)
    serial, parallel = (bt.minimize(objective, ZERO, executor=one) for one in (None, executor))
    assert serial.status is bt.Status.OPTIMAL
    assert (parallel.fun, parallel.nfev) == (serial.fun, serial.nfev)
