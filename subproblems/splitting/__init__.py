"""Proximal methods for known terms alone, and the bounds that they prove. Internal."""

from .admm import AlternatingDirections as AlternatingDirections
from .bounds import Proof as Proof, proof_of as proof_of
from .dual_gradient import DualGradient as DualGradient
from .finish import finished as finished
from .gradient import AcceleratedGradient as AcceleratedGradient
from .interior import InteriorPoint as InteriorPoint
from .multipliers import ProximalMultipliers as ProximalMultipliers
from .statement import Engine as Engine, Iterate as Iterate, Split as Split
