"""Non-smooth terms and further constraints, for `terms=[...]`.

In each, `of(x, *args)` is a differentiable JAX function with an array result. Without it, a term
applies to each constrained leaf.
"""

from .kinds import L1, L21, AtMost, Equal, Max, Proximal

__all__ = ["L1", "L21", "AtMost", "Equal", "Max", "Proximal"]
