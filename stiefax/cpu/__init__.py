"""Faster versions of the operations marked `tunable`. Only `stiefax._tuning` imports this.

Each takes the plain operation as its first argument, and falls back on it for whatever it does not
wholly understand. Some rest on interfaces of JAX and XLA that are not stable.
"""

from collections.abc import Callable

from . import lanes, operations, options, pivots, rolling, rows

VERSIONS: dict[str, Callable] = {
    "hermitian_product": operations.hermitian_product,
    "inverse": operations.inverse,
    "jitted": options.jitted,
    "lane_depth": lanes.lane_depth,
    "matrix_product": operations.matrix_product,
    "partial_pivots": pivots.partial_pivots,
    "put_rows": pivots.put_rows,
    "replace_row": operations.replace_row,
    "run_jaxpr": rolling.run_jaxpr,
    "run_loop": rows.run_loop,
    "run_transposed": rows.run_transposed,
    "side_by_side": lanes.side_by_side,
    "sums": operations.sums,
    "take_rows": pivots.take_rows,
    "unstacked": operations.unstacked,
}
