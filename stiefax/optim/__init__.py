"""Optax transformations that keep the constrained weights orthonormal."""

from .momentum import adam, sgd
from .wrapper import constrain

__all__ = ["adam", "constrain", "sgd"]
