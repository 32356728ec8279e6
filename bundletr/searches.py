"""The searches of `LineSearch`, and what a search or a direction of your own receives."""

from ._methods.smooth.line_searches import (
    Armijo,
    Bisection,
    Fixed,
    GrippoLamparielloLucidi,
    Line,
    Wolfe,
    ZhangHager,
)
from ._methods.smooth.point import Point

__all__ = [
    "Armijo",
    "Bisection",
    "Fixed",
    "GrippoLamparielloLucidi",
    "Line",
    "Point",
    "Wolfe",
    "ZhangHager",
]
