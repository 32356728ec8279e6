"""The iteration table, on the logger "bundletr" at the level INFO."""

import logging
from numbers import Integral, Real
from typing import Any

from ._status import Stop

_LOGGER = logging.getLogger("bundletr")
_ROWS_PER_HEADER = 40
_WIDTHS, _USUAL_WIDTH = {"iteration": 9, "value": 17}, 10


class Table:
    """The rows of the history, as they come."""

    def __init__(self) -> None:
        self._header: list[str] = []
        self._rows = 0  # under it

    def add(self, iteration: int, row: dict[str, Any]) -> None:
        if not _LOGGER.isEnabledFor(logging.INFO):
            return
        row = {"iteration": iteration, **row}
        if list(row) != self._header or self._rows == _ROWS_PER_HEADER:
            self._header, self._rows = list(row), 0
            _log({name: name for name in row})
        self._rows += 1
        _log({name: _text(name, entry) for name, entry in row.items()})

    def close(self, method: str, stop: Stop, calls: int) -> None:
        _LOGGER.info("%s ended %s after %d calls. %s", method, stop.status, calls, stop.message)


def _text(name: str, entry: Any) -> str:
    if isinstance(entry, Integral) or not isinstance(entry, Real):
        return str(entry)
    return f"{entry:.10g}" if name == "value" else f"{entry:.3g}"


def _log(texts: dict[str, str]) -> None:
    widths = (max(_WIDTHS.get(name, _USUAL_WIDTH), len(str(name))) for name in texts)
    _LOGGER.info(" ".join(map(str.rjust, map(str, texts.values()), widths)))
