"""Optax transformations that keep the constrained weights orthonormal."""

from .parametrization import parametrize
from .rules import adam, sgd
from .spectral import muon
from .wrapper import constrain

__all__ = ["adam", "constrain", "muon", "parametrize", "sgd"]
