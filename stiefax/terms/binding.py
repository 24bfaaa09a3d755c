"""Check a user's terms, and trace them together with the cost."""

from typing import Any

import jax
import jax.numpy as jnp

from ..geometry.space import Space
from ..methods.objective import Objective
from ..solvers.preparation import trace_on
from ..tracing.programs import Traced, trace
from .composite import Part
from .kinds import L21, Norm, Term
from .tuning import Tunable


def bound(terms: Any, objective: Objective, args: Any) -> Objective:
    """Return the objective with these terms, or as it is if there are none."""
    terms = [terms] if isinstance(terms, Term) else () if terms is None else terms
    if not isinstance(terms, list | tuple):
        raise TypeError(f"terms must be a list of stiefax.terms, but it is {terms!r}. {_WRAP}")
    if not terms:
        return objective
    space, sources = objective.space, []
    parts: list[Part] = []
    for owner, term in enumerate(terms):
        name = f"terms[{owner}]"
        if not isinstance(term, Term):
            raise TypeError(f"{name} is {term!r}, which is no term. {_WRAP}")
        name += f" ({type(term).__name__})"
        for source, form in _arrays_of(term, space, args, name):
            fitted = term.fitted(form, name)
            leaf = source if isinstance(source, int) and _commutes(fitted, source, parts) else None
            parts.append(Part(fitted, owner, term.of is None, leaf))
            sources.append(source)
    function = trace(_together, (space.example,), (objective, sources))
    return Tunable(function, space, True, tuple(parts))


_WRAP = (
    "Say what a function is for, as in terms=[stiefax.terms.Equal(function)], or with AtMost, Max "
    "or L1(weight, of=function). A smooth penalty belongs in the cost."
)


def _arrays_of(term: Term, space: Space, args: Any, name: str) -> list[tuple[Any, Any]]:
    """Return the source, a leaf or a function, and the form of each array of a term."""
    forms = jax.tree.leaves(space.example)
    if term.of is None:
        if space.free_leaves == len(forms):
            raise ValueError(
                f"{name} applies to the constrained leaves, but all are free. Give `of`."
            )
        return [(i, forms[i]) for i, leaf in enumerate(space.leaves) if leaf.constrained]
    try:
        function = trace_on(space, term.of, args)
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
    leaves = [i for i, x in enumerate(jaxpr.invars[-len(forms) :]) if x is jaxpr.outvars[0]]
    return [(leaves[0] if leaves else function, jax.ShapeDtypeStruct(form.shape, form.dtype))]


def _commutes(term: Term, leaf: int, parts: list[Part]) -> bool:
    """Tell whether the proximal map of a leaf's terms stays that of one after another."""
    axes = {x.term.axis for x in parts if x.leaf == leaf and isinstance(x.term, L21)}
    return isinstance(term, Norm) and (not isinstance(term, L21) or axes <= {term.axis})


def _together(x: Any, objective: Objective, sources: list[int | Traced]) -> tuple:
    output = objective.function(x)
    value, aux = output if objective.has_aux else (output, None)
    leaves = jax.tree.leaves(x)
    arrays = tuple(leaves[source] if isinstance(source, int) else source(x) for source in sources)
    return jnp.asarray(value, objective.dtype), (aux, arrays)
