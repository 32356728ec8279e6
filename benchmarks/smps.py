"""Two-stage linear programs with random right-hand sides, from files in the SMPS format.

They are read from ``smps/`` in the folder that BUNDLETR_DATA names, and were collected by Sen's
group at USC. HiGHS reads the core file, and solves each scenario from its last basis.
"""

import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

import bundletr as bt

FOLDER = Path(os.environ.get("BUNDLETR_DATA", "."), "smps")


class Stage(NamedTuple):
    """Minimize ``cost @ x`` within the bounds, with ``matrix @ x`` within the limits."""

    cost: np.ndarray
    matrix: sparse.csr_array
    limits: np.ndarray  # the lower and the upper ones
    bounds: np.ndarray

    def solver(self) -> highspy.Highs:
        highs, matrix = highspy.Highs(), sparse.csr_array(self.matrix)
        for option, value in {"output_flag": False, "threads": 1, "presolve": "off"}.items():
            highs.setOptionValue(option, value)
        highs.addCols(len(self.cost), self.cost, *self.bounds, 0, [], [], [])
        highs.addRows(
            matrix.shape[0], *self.limits, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        return highs


class Scenario:
    """The oracle of a second stage, whose limits move by ``-links @ x``."""

    def __init__(self, stage: Stage, links: sparse.csr_array) -> None:
        self.stage, self.links = stage, links
        self._highs, self._pulls = stage.solver(), sparse.csr_array(links.T)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        highs, rows = self._highs, np.arange(self.links.shape[0])
        highs.changeRowsBounds(len(rows), rows, *(self.stage.limits - self.links @ x))
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kInfeasible:
            return highs.getObjectiveValue(), -self._pulls @ np.array(highs.getSolution().row_dual)
        ray = np.array(highs.getDualRay()[2])  # Farkas's lemma gives a feasibility cut
        reach = _largest(ray @ self.stage.matrix, self.stage.bounds)
        raise bt.OutsideDomain(-self._pulls @ ray, reach + _largest(-ray, self.stage.limits))


def _largest(weights: np.ndarray, limits: np.ndarray) -> float:
    counts = np.abs(weights) > 1e-9
    return float(weights[counts] @ np.where(weights > 0, limits[1], limits[0])[counts])


def _fields(path: Path) -> list[list[str]]:
    lines = path.read_text(encoding="latin1").splitlines()
    return [line.split() for line in lines if line[:1].isspace() and line.strip()]


def read(name: str, count: int, seed: int = 0) -> tuple[Stage, list[Scenario]]:
    """The first stage, and a sample of equally likely scenarios."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    with tempfile.TemporaryDirectory() as folder:  # HiGHS goes by the file's ending
        highs.readModel(str(shutil.copy(FOLDER / f"{name}.cor", Path(folder, "core.mps"))))
    core = highs.getLp()
    entries = (core.a_matrix_.value_, core.a_matrix_.index_, core.a_matrix_.start_)
    matrix = sparse.csc_array(entries, shape=(core.num_row_, core.num_col_)).tocsr()
    cost, bounds = np.array(core.col_cost_), np.array([core.col_lower_, core.col_upper_])
    limits, names = np.array([[core.row_lower_, core.row_upper_]] * count), list(core.row_names_)

    outcomes: dict[str, list[list[str]]] = {}
    for fields in _fields(FOLDER / f"{name}.sto"):
        outcomes.setdefault(fields[1], []).append([fields[2], fields[-1]])
    rng = np.random.default_rng(seed)
    for row, table in outcomes.items():
        values, chances = np.array(table, dtype=float).T
        sample, sides = (
            rng.choice(values, count, p=chances / chances.sum()),
            limits[..., names.index(row)],
        )
        sides[:] = np.where(np.isfinite(sides), sample[:, None], sides)

    column, row = _fields(FOLDER / f"{name}.tim")[1][:2]
    n, m = list(core.col_names_).index(column), names.index(row)
    first = Stage(cost[:n], matrix[:m, :n], limits[0, :, :m], bounds[:, :n])
    second = [Stage(cost[n:] / count, matrix[m:, n:], one[:, m:], bounds[:, n:]) for one in limits]
    return first, [Scenario(stage, matrix[m:, :n]) for stage in second]
