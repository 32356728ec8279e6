"""The progress bar."""

import sys
from typing import Any

from ..model._inputs import describe

_DELAY_SECONDS = 2.0
_LAYOUT = "bundletr: {n} it, {elapsed}{postfix}"
_FORMATS = {"value": ".8g", "predicted": ".1e", "gap": ".1e", "violation": ".1e", "calls": "d"}


class Progress:
    """A bar on stderr. Unless asked for, it appears late and only where a person is watching."""

    def __init__(self, wanted: Any) -> None:
        if wanted not in (None, True, False):
            raise TypeError(f"progress is {describe(wanted)}; expected None, True or False")
        self._shown = _is_watched() if wanted is None else bool(wanted)
        self._delay = 0.0 if wanted else _DELAY_SECONDS
        self._bar: Any = None

    def update(self, iterations: int, row: dict[str, Any]) -> None:
        if not self._shown or row["seconds"] < self._delay:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(initial=iterations - 1, file=sys.stderr, bar_format=_LAYOUT)
        shown = (f"{name}={row[name]:{form}}" for name, form in _FORMATS.items() if name in row)
        self._bar.set_postfix_str(", ".join(shown), refresh=False)
        self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
