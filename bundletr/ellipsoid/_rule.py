"""Steps 5 and 7 of Kiwiel's method: serious or null, and the next t, which stands for 1 / η."""

from ..bundle._adaptive import AdaptiveBisection
from ..bundle._bisection import Kind, Trial

_FACTORS = {"serious": 2.0, "shorter": 0.5}


class EllipsoidRule(AdaptiveBisection):
    """The ellipsoid limits the steps, so t needs no search: enough decrease is always serious."""

    def _is_long_enough(self, trial: Trial) -> bool:
        return True

    def _next_t(self, kind: Kind, trial: Trial) -> float:
        return self.t * _FACTORS.get(kind, 1.0)
