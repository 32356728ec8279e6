"""The searches of `LineSearch`, and what a search or a direction of your own receives."""

from .smooth._line import Line
from .smooth._point import Point
from .smooth._searches import Armijo, Bisection, Fixed, GrippoLamparielloLucidi, Wolfe, ZhangHager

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
