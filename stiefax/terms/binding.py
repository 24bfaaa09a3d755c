"""Check a user's terms, and trace their functions."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from .._types import Args
from ..objectives.external import ExternalCost, differenced
from ..objectives.objective import TracedCost
from ..objectives.preparation import as_tuple, trace_on
from ..tracing.host import run_on_host
from ..tracing.programs import Traced, trace
from .composite import Part
from .kinds import L21, Norm, Term

_WRAP = (
    "Say what a function is for, as in terms=[stiefax.terms.Equal(function)], or with AtMost, Max "
    "or L1(weight, of=function). A smooth penalty belongs in the cost."
)


def parts_of(
    terms: Sequence[Term] | Term | None, cost: TracedCost, args: Args, start: list
) -> tuple[Part, ...]:
    """Return the parts of these terms. `start` holds the arrays of one point."""
    terms = [terms] if isinstance(terms, Term) else () if terms is None else terms
    if not isinstance(terms, list | tuple):
        raise TypeError(f"terms must be a list of stiefax.terms, but it is {terms!r}. {_WRAP}")
    parts: list[Part] = []
    for owner, term in enumerate(terms):
        if not isinstance(term, Term):
            raise TypeError(f"terms[{owner}] is {term!r}, which is no term. {_WRAP}")
        name = f"terms[{owner}] ({type(term).__name__})"
        for function, leaf in _sources(term, cost, args, start, name):
            form = Part(term, function, leaf, False, owner, False).form(cost.space)
            fitted = term.fitted(jax.ShapeDtypeStruct(form.shape, form.dtype), name)
            is_proximal = leaf is not None and _commutes(fitted, leaf, parts)
            parts.append(Part(fitted, function, leaf, is_proximal, owner, term.of is None))
    return tuple(parts)


def _sources(
    term: Term, cost: TracedCost, args: Args, start: list, name: str
) -> list[tuple[Traced | None, int | None]]:
    """Return the function or the leaf that gives each array of a term."""
    leaves = cost.space.leaves
    if term.of is None:
        if cost.space.free_leaves == len(leaves):
            raise ValueError(
                f"{name} applies to the constrained leaves, but all are free. Give `of`."
            )
        return [(None, i) for i, leaf in enumerate(leaves) if leaf.constrained]
    try:
        function = _traced(term.of, cost, args, start)
    except TypeError as error:
        error.add_note(
            f"This is about {name}, whose `of` is called as of(x, *args), like the cost."
        )
        raise
    form, jaxpr = function.program.outputs, function.program.jaxpr
    if not isinstance(form, jax.ShapeDtypeStruct):
        raise TypeError(
            f"{name} must be of one array, but `of` returns a {type(form).__name__}. "
            "Join the parts with jnp.stack or jnp.concatenate, or make a term for each."
        )
    if not jnp.issubdtype(form.dtype, jnp.inexact):
        raise TypeError(
            f"{name} must be of floating-point numbers, but `of` returns {form.dtype}. "
            "Write a condition a <= b as the difference a - b."
        )
    if not form.size:
        raise ValueError(f"{name} is of an empty array, with the shape {form.shape}.")
    same = [i for i, x in enumerate(jaxpr.invars[-len(leaves) :]) if x is jaxpr.outvars[0]]
    return [(None, same[0]) if same else (function, None)]


def _traced(of: Callable, cost: TracedCost, args: Args, start: list) -> Traced:
    """Beside an external cost, a function that JAX cannot trace is taken for NumPy code."""
    space = cost.space
    if not isinstance(cost, ExternalCost):
        return trace_on(space, of, args)
    try:
        return trace(lambda x: of(x, *as_tuple(args)), (space.example,))
    except Exception:  # a fault of its own comes out in the call below
        pass
    example = run_on_host(lambda B, x: B.unpack(B.project(B.pack(x))), space, start)
    return trace(differenced(of, example, as_tuple(args)), (space.example,))


def _commutes(term: Term, leaf: int, parts: list[Part]) -> bool:
    """Tell whether the proximal map of a leaf's terms stays that of one after another."""
    own = [part.term for part in parts if part.is_proximal and part.leaf == leaf]
    axes = {other.axis for other in own if isinstance(other, L21)}
    return isinstance(term, Norm) and (not isinstance(term, L21) or axes <= {term.axis})
