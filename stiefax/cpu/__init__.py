"""Faster versions of the operations marked `tunable`. Only `stiefax._tuning` imports this.

Each takes the plain operation as its first argument, and falls back on it for whatever it does not
wholly understand. Some rest on interfaces of JAX and XLA that are not stable.
"""

from collections.abc import Callable

from . import costs, lanes, operations, options, sparse

VERSIONS: dict[str, Callable] = {
    "hermitian_product": operations.hermitian_product,
    "jitted": options.jitted,
    "lane_depth": lanes.lane_depth,
    "matrix_product": operations.matrix_product,
    "partial_pivots": operations.partial_pivots,
    "qr": operations.qr,
    "run_jaxpr": costs.run_jaxpr,
    "side_by_side": lanes.side_by_side,
    "sparse_product": sparse.sparse_product,
    "sums": operations.sums,
    "unstacked": operations.unstacked,
}
