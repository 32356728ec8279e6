"""Reports on a run under way: a table on the logger "bundletr", and a progress bar."""

import logging
import sys
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from bundletr._problem.inputs import describe

from .status import Stop

_DELAY_SECONDS = 2.0
_BETWEEN_PROOFS = 1.01  # the factor by which the time grows; a proof costs a pass over the cuts
_LAYOUT = "bundletr: {n} it, {elapsed}{postfix}"
_FORMATS = {"value": ".8g", "predicted": ".1e", "gap": ".1e", "violation": ".1e", "calls": "d"}


LOGGER = logging.getLogger("bundletr")
_ROWS_PER_HEADER = 40
_WIDTHS, _USUAL_WIDTH = {"iteration": 9, "value": 17}, 10


class Table:
    """The rows of the history, as they come."""

    def __init__(self) -> None:
        self._header: list[str] = []
        self._rows = 0  # under it

    def add(self, iteration: int, row: dict[str, Any]) -> None:
        row = {"iteration": iteration, **row}
        if list(row) != self._header or self._rows == _ROWS_PER_HEADER:
            self._header, self._rows = list(row), 0
            _log({name: name for name in row})
        self._rows += 1
        _log({name: _text(name, entry) for name, entry in row.items()})

    def close(self, method: str, stop: Stop, calls: int) -> None:
        LOGGER.info("%s ended %s after %d calls. %s", method, stop.status, calls, stop.message)


def _text(name: str, entry: Any) -> str:
    if isinstance(entry, Integral) or not isinstance(entry, Real):
        return str(entry)
    return f"{entry:.10g}" if name == "value" else f"{entry:.3g}"


def _log(texts: dict[str, str]) -> None:
    widths = (max(_WIDTHS.get(name, _USUAL_WIDTH), len(str(name))) for name in texts)
    LOGGER.info(" ".join(map(str.rjust, map(str, texts.values()), widths)))


class Progress:
    """A bar on stderr. Unless asked for, it appears late and only where a person is watching."""

    def __init__(self, wanted: Any) -> None:
        if wanted not in (None, True, False):
            raise TypeError(f"progress is {describe(wanted)}; expected None, True or False")
        self.is_wanted = _is_watched() if wanted is None else bool(wanted)
        self._delay = 0.0 if wanted else _DELAY_SECONDS
        self._bar: Any = None
        self._proof: list[str] = []
        self._due = 0.0  # the time at which that is next worked out

    def update(
        self, iterations: int, row: dict[str, Any], proven_tol: Callable[[], float] | None
    ) -> None:
        if row["seconds"] < self._delay:
            return
        if proven_tol is not None and row["seconds"] >= self._due:
            self._due = _BETWEEN_PROOFS * row["seconds"]
            self._proof = [f"proves tol={tol:.1e}"] if (tol := proven_tol()) < 1 else []
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(initial=iterations - 1, file=sys.stderr, bar_format=_LAYOUT)
        shown = (f"{name}={row[name]:{form}}" for name, form in _FORMATS.items() if name in row)
        self._bar.set_postfix_str(", ".join([*shown, *self._proof]), refresh=False)
        self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
