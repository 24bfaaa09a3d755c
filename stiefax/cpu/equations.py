"""The equations that the rewrites understand."""

from ..tracing.jaxprs import ELEMENTWISE, Equation, callee, name_of

REDUCTIONS = frozenset(f"reduce_{name}" for name in ("and", "max", "min", "or", "prod", "sum"))

# The parameters that the rewrites allow for. Any other must be None, as an unused sharding is.
_PARAMETERS = {
    **dict.fromkeys(ELEMENTWISE | {"optimization_barrier"}, ""),
    **dict.fromkeys(REDUCTIONS, "axes"),
    **dict.fromkeys(["argmax", "argmin"], "axes index_dtype"),
    **dict.fromkeys(["rev", "squeeze"], "dimensions"),
    **dict.fromkeys(["stack", "unstack"], "axis"),
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "closed_call": "call_jaxpr",
    "concatenate": "dimension",
    "cond": "branches",
    "conj": "input_dtype",
    "convert_element_type": "new_dtype weak_type",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk num_consts bwd out_trees symbolic_zeros",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "dynamic_update_slice": "",
    "gather": "dimension_numbers slice_sizes unique_indices indices_are_sorted mode fill_value",
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "jit": "jaxpr name inline keep_unused donated_invars ctx_mesh in_shardings out_shardings "
    "in_layouts out_layouts compiler_options_kvs",
    "pad": "padding_config",
    "reduce": "computation jaxpr dimensions",
    "reshape": "new_sizes",
    "round": "rounding_method",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "transpose": "permutation",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}
_KNOWN = {name: frozenset(names.split()) for name, names in _PARAMETERS.items()}


def understood(equation: Equation) -> str | None:
    """Return the name of an equation's operation if a rewrite may act on it, or else None."""
    name, options = equation.primitive.name, equation.params
    if "_prim" in options and callee(equation):  # the coming form of a call
        name, options = name_of(equation), {}
    if name not in _KNOWN or equation.effects:
        return None
    if any(value is not None and key not in _KNOWN[name] for key, value in options.items()):
        return None
    if name == "while" and options["cond_jaxpr"].out_avals[0].shape:
        return None  # vmap has given each member a test of its own
    if name == "jit" and not _is_bare_call(options):
        return None
    return name


def _is_bare_call(options: dict) -> bool:
    shardings = *options["in_shardings"], *options["out_shardings"]
    layouts = *options["in_layouts"], *options["out_layouts"]
    placed = any(hasattr(x, "device_set") for x in shardings) or any(layouts)
    return not placed and not options["compiler_options_kvs"]
