"""Large problems from machine learning, traffic assignment and graph theory.

The road networks are read from ``tntp/`` in the folder that BUNDLETR_DATA names. They come from
Transportation Networks for Research; Sioux Falls is due to LeBlanc, Morlok and Pierskalla (1975).
The graph is SDPLIB's (Borchers 1999), under ``sdplib/``.
"""

import os
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special
from scipy.optimize import Bounds
from scipy.sparse.csgraph import dijkstra
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

import bundletr as bt

Oracle = Callable[[np.ndarray], tuple[float, np.ndarray]]
_LIBLINEAR = {"fit_intercept": False, "tol": 1e-8, "max_iter": 10**5, "random_state": 0}


class FieldProblem(NamedTuple):
    """The sum of the oracles and the known terms. `optimum` asks another solver, or a table."""

    oracles: list[Oracle]
    known: list[bt.Term]
    x0: np.ndarray
    optimum: Callable[[], float]
    bounds: Any = None


def _with_a_peer(oracles: list[Oracle], term: bt.Term, n: int, peer: Any, *data: Any) -> Any:
    def optimum() -> float:
        with warnings.catch_warnings(action="ignore"):
            x = peer.fit(*data).coef_.ravel()
        return sum(one(x)[0] for one in [*oracles, term])

    return FieldProblem(oracles, [term], np.zeros(n), optimum)


# Machine learning


def documents(words: int, seed: int, count: int = 10_000) -> tuple[Any, np.ndarray]:
    """Bags of 60 words by Zipf's law, weighted by rarity and of unit length; and noisy labels."""
    rng, frequencies = np.random.default_rng(seed), 1 / np.arange(10.0, words + 10)
    drawn = rng.choice(words, 60 * count, p=frequencies / frequencies.sum())
    starts = np.arange(0, len(drawn) + 1, 60, dtype=np.int32)
    bags = sparse.csr_array((np.log(drawn + 2), drawn.astype(np.int32), starts), (count, words))
    bags.sum_duplicates()
    bags.data /= np.repeat(np.sqrt(bags.power(2).sum(axis=1)), np.diff(bags.indptr))
    scores = bags @ (rng.normal(size=words) * (rng.random(words) < 0.2))
    noise = 0.3 * scores.std() * rng.normal(size=count)
    return bags, np.where(scores + noise > np.median(scores), 1.0, -1.0)


def _logistic_loss(samples: Any, labels: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    margins = labels * (samples @ x)
    return -special.log_expit(margins).sum(), -(labels * special.expit(-margins)) @ samples


def support_vectors(words: int, seed: int) -> FieldProblem:
    samples, labels = documents(words, seed)

    def hinge_loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        shortfalls = np.maximum(1 - labels * (samples @ x), 0)
        return shortfalls.sum(), -(labels * (shortfalls > 0)) @ samples

    peer = LinearSVC(loss="hinge", **_LIBLINEAR)
    return _with_a_peer([hinge_loss], bt.Quadratic(1), words, peer, samples, labels)


def l1_logistic(samples: Any, labels: np.ndarray, weight: float, sites: int) -> FieldProblem:
    size = len(labels) // sites
    spans = [slice(first, first + size) for first in range(0, len(labels), size)]
    oracles = [partial(_logistic_loss, samples[span], labels[span]) for span in spans]
    peer = LogisticRegression(C=1 / weight, l1_ratio=1, solver="liblinear", **_LIBLINEAR)
    if peer.get_params().get("penalty") == "l2":  # before scikit-learn 1.8, l1_ratio is not enough
        peer.set_params(penalty="l1")
    return _with_a_peer(oracles, bt.L1(weight), samples.shape[1], peer, samples, labels)


def sparse_logistic(seed: int) -> FieldProblem:
    return l1_logistic(*documents(20_000, seed), weight=1, sites=1)


def federated(seed: int) -> FieldProblem:
    """Ten sites with their own samples, at the sizes of an example of OSBDO."""
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=(10_000, 500))
    labels = np.sign(samples[:, rng.permutation(500)[:50]].sum(axis=1) + 0.1)
    return l1_logistic(samples, labels, weight=5, sites=10)


def multiclass(seed: int) -> FieldProblem:
    """Crammer and Singer's loss on 200 random ReLU features of scikit-learn's digits."""
    pixels, digits = load_digits(return_X_y=True)
    directions = np.random.default_rng(seed).normal(size=(64, 200)) / (16 * 200**0.5)
    samples = ((pixels - pixels.mean(axis=0)) @ directions).clip(0)
    everyone = np.arange(len(digits))

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        scores = samples @ x.reshape(10, 200).T
        leads = 1 + scores - scores[everyone, digits, None]
        leads[everyone, digits] = 0
        rivals, pulls = leads.argmax(axis=1), np.zeros((10, len(digits)))
        pulls[rivals, everyone] += 1
        pulls[digits, everyone] -= 1
        return leads[everyone, rivals].sum(), (pulls @ samples).ravel()

    peer = LinearSVC(multi_class="crammer_singer", **_LIBLINEAR)
    return _with_a_peer([loss], bt.Quadratic(1), 2000, peer, samples, digits)


# Traffic assignment: the dual in the prices of the links


def has_data() -> bool:
    folder = Path(os.environ.get("BUNDLETR_DATA", ""))
    return (folder / "tntp").is_dir() and (folder / "sdplib").is_dir()


def _read(*parts: str) -> str:
    return Path(os.environ["BUNDLETR_DATA"], *parts).read_text()


class _Network:
    def __init__(self, name: str, demand: float) -> None:
        header, table = _read("tntp", f"{name}_net.tntp").split("<END OF METADATA>")
        links = np.loadtxt(table.splitlines(), comments="~", usecols=range(7))
        self.tails, self.heads = links[:, :2].T.astype(int) - 1
        self.capacities, _, self.free_times, self.b, self.powers = links[:, 2:].T
        self.first_junction = int(header.split("<FIRST THRU NODE>")[1].split()[0]) - 1
        self.nodes = self.heads.max() + 1
        self.oracles = []
        for block in _read("tntp", f"{name}_trips.tntp").split("Origin")[1:]:
            origin, *numbers = map(float, re.findall(r"[\d.]+", block))
            trips = np.bincount(np.array(numbers[::2], int) - 1, numbers[1::2], self.nodes)
            self.oracles.append(self._shortest_paths(int(origin) - 1, demand * trips))

    def _shortest_paths(self, origin: int, trips: np.ndarray) -> Oracle:
        """Minus the cost of one origin's trips. A path leads through no other zone."""
        links = np.flatnonzero((self.tails == origin) | (self.tails >= self.first_junction))
        links = links[np.argsort(self.tails[links], kind="stable")]
        starts = np.searchsorted(self.tails[links], np.arange(self.nodes + 1))
        graph = sparse.csr_array((np.ones(len(links)), self.heads[links], starts), [self.nodes] * 2)
        trips[origin] = 0

        def oracle(prices: np.ndarray) -> tuple[float, np.ndarray]:
            graph.data = prices[links]
            parents = dijkstra(graph, indices=origin, return_predecessors=True)[1]
            arriving, places = np.zeros(self.nodes), trips.nonzero()[0]
            loads = trips[places]
            while len(places):
                np.add.at(arriving, places, loads)
                goes_on = parents[places] != origin
                places, loads = parents[places][goes_on], loads[goes_on]
            flows = arriving[self.heads] * (parents[self.heads] == self.tails)
            return -prices @ flows, -flows

        return oracle


def bpr_traffic(name: str, seed: int) -> FieldProblem:
    """With the travel times of the Bureau of Public Roads. Known flows give the optimum."""
    net = _Network(name, demand=1.0)

    def costs(flows: np.ndarray) -> float:
        delays = net.b * (flows / net.capacities) ** net.powers / (net.powers + 1)
        return float(net.free_times @ (flows + flows * delays))

    def conjugate(prices: np.ndarray) -> tuple[float, np.ndarray]:
        flows = net.capacities * ((prices / net.free_times - 1) / net.b) ** (1 / net.powers)
        return prices @ flows - costs(flows), flows

    best = np.loadtxt(_read("tntp", f"{name}_flow.tntp").splitlines()[1:], usecols=2)
    bounds = Bounds(net.free_times, np.inf)
    return FieldProblem([conjugate, *net.oracles], [], net.free_times, lambda: -costs(best), bounds)


def kleinrock_traffic(seed: int) -> FieldProblem:
    """Sioux Falls at half the demand, with the delay ``flow / (capacity - flow)`` on each link."""
    net = _Network("SiouxFalls", demand=0.5)

    def conjugate(prices: np.ndarray) -> tuple[float, np.ndarray]:
        spare = np.sqrt(net.capacities / prices)
        flows = net.capacities - spare
        return prices @ flows - (flows / spare).sum(), flows

    least = 1 / net.capacities
    optimum = -600.6784  # by Clarabel on the primal, good to 5e-7
    return FieldProblem(
        [conjugate, *net.oracles], [], least, lambda: optimum, Bounds(least, np.inf)
    )


def lovasz_number(seed: int) -> FieldProblem:
    """SDPLIB's theta1: the largest eigenvalue of ones, with free entries on the edges."""
    lines = _read("sdplib", "theta1.dat-s").splitlines()
    entries, order = np.loadtxt(lines[4:]), int(lines[2])
    rows, columns = entries[entries[:, 0] >= 2][:, 2:4].T.astype(int) - 1

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        matrix = np.ones((order, order))
        matrix[rows, columns] += x
        values, vectors = linalg.eigh(matrix, lower=False)
        return values[-1], 2 * vectors[rows, -1] * vectors[columns, -1]

    return FieldProblem([oracle], [], np.zeros(len(rows)), lambda: 23.0)


GENERATED: dict[str, Callable[[int], FieldProblem]] = {
    "svm-1000": partial(support_vectors, 1000),
    "svm-20000": partial(support_vectors, 20_000),
    "multiclass": multiclass,
    "federated": federated,
    "logistic-20000": sparse_logistic,
}
FROM_FILES: dict[str, Callable[[int], FieldProblem]] = {
    "SiouxFalls-bpr": partial(bpr_traffic, "SiouxFalls"),
    "SiouxFalls-kleinrock": kleinrock_traffic,
    "Anaheim-bpr": partial(bpr_traffic, "Anaheim"),
    "theta1": lovasz_number,
}
