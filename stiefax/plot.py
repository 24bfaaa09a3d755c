"""Pictures of solves and landscapes. They need matplotlib: install the `plot` extra."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._types import Mask, Point
from ._values import check_count, check_number
from .geometry.points import project
from .geometry.retractions import Polar
from .geometry.space import Space
from .geometry.vectors import add_scaled, scaled
from .landscape.network import Network, joins
from .landscape.table import Landscape, percent
from .solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Slice", "basins", "convergence", "disconnectivity", "landscape", "slice_starts"]

# The palette of Okabe and Ito, which readers with any common colour blindness can tell apart.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"]
_OTHER, _LOST = "#999999", "#000000"
_LEGEND_BESIDE: dict = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "frameon": False}


class Slice(NamedTuple):
    """A square grid of starts.

    Attributes:
        starts: The points, row by row along a leading axis, ready for `map_basins`.
        extent: Both coordinates run from `-extent` to `extent`.

    Example:
        >>> sx.plot.slice_starts(jnp.eye(3, 1), resolution=4).extent
        3.0
    """

    starts: Point
    extent: float


def slice_starts(
    center: Point,
    directions: tuple[Point, Point] | None = None,
    *,
    resolution: int = 200,
    extent: float = 3.0,
    key: Array | None = None,
    constrained: Mask = None,
) -> Slice:
    """Build a two-dimensional slice of starts: the points nearest to center + a·X + b·Y.

    Args:
        center: The point in the middle. A saddle or a maximum shows the most basins.
        directions: A pair (X, Y), of which the tangent parts are used, made orthonormal.
            By default they are drawn at random from `key`.
        resolution: The number of starts along each side.
        extent: The largest |a| and |b|.
        key: A `jax.random` key; by default that of seed 0.
        constrained: As for `minimize`.

    Returns:
        A `Slice`.

    Example:
        >>> sx.plot.slice_starts(jnp.eye(3, 1), resolution=4).starts.shape
        (16, 3, 1)
    """
    check_count("resolution", resolution, 2)
    check_number("extent", extent, "a positive number", lambda x: x > 0)
    space, point = Space.of(project(center, constrained), constrained, "center")
    if directions is None:
        keys = iter(jax.random.split(jax.random.key(0) if key is None else key, 2 * len(point)))
        pair = [tuple(jax.random.normal(next(keys), x.shape, x.dtype) for x in point) for _ in "XY"]
    else:
        pair = [
            space.pack_change(point, space.arrays_like(x, "each direction")) for x in directions
        ]
    X, Y = (space.tangent(point, scaled(1 / space.norm(vector), vector)) for vector in pair)
    Y = add_scaled(Y, -space.inner(X, Y) / space.inner(X, X), X)
    if not jnp.minimum(space.norm(X), space.norm(Y)) > space.epsilon**0.5:
        raise ValueError("A slice needs two directions with independent tangent parts at center.")
    X, Y = (scaled(1 / space.norm(vector), vector) for vector in (X, Y))

    def start(a: Array, b: Array) -> Point:
        step = add_scaled(scaled(a, X), b, Y)
        return space.unpack(space.map(Polar().step, jnp.add, point, step))

    side = jnp.linspace(-extent, extent, resolution)
    return Slice(jax.jit(jax.vmap(start))(*(x.ravel() for x in jnp.meshgrid(side, side))), extent)


def convergence(result: Result, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """Draw ‖∂G‖ against the step for a solve, or a batch, run with `history=True`.

    Args:
        result: What `minimize` or `multistart` returned.
        ax: The matplotlib axes to draw on; by default new ones.
        label: The name in the legend; by default that of the method.

    Returns:
        The axes.

    Example:
        >>> ax = sx.plot.convergence(sx.minimize(jnp.sum, jnp.eye(4, 1), history=True))
    """
    if result.history is None:
        raise ValueError("This result has no history. Solve with history=True.")
    ax = _axes(ax)
    curves = np.asarray(result.history.grad_norm)
    curves = curves.reshape(-1, curves.shape[-1])
    turn = len(ax.get_legend_handles_labels()[1])
    lines = ax.semilogy(
        curves.T,
        color=_COLOURS[turn % len(_COLOURS)],
        linestyle=["-", "--", "-.", ":"][turn % 4],
        alpha=max(len(curves) ** -0.5, 0.1),
    )
    lines[0].set_label(label or result.method)
    ax.set(xlabel="step", ylabel="gradient norm ‖∂G‖")
    ax.legend(frameon=False)
    return ax


def basins(landscape: Landscape, grid: Slice | None = None, ax: "Axes | None" = None) -> "Axes":
    """Colour a square grid of starts by the attractor that each reaches.

    Args:
        landscape: The result of `map_basins` on the starts of the grid, row by row.
        grid: The `Slice` that the starts came from, to scale the axes.
        ax: The matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> grid = sx.plot.slice_starts(jnp.eye(3, 1), resolution=4)
        >>> ax = sx.plot.basins(sx.map_basins(lambda u: jnp.sum(u**4), grid.starts), grid)
    """
    side = round(landscape.labels.size**0.5)
    if side**2 != landscape.labels.size:
        raise ValueError(
            f"{landscape.labels.size} starts do not form a square grid. "
            "Map the basins of stiefax.plot.slice_starts(center).starts."
        )
    if grid is not None and not isinstance(grid, Slice):
        raise TypeError("grid must come from stiefax.plot.slice_starts. Pass axes as ax=.")
    ax = _axes(ax)
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    largest = np.sort(np.argsort(-landscape.counts, kind="stable")[: len(_COLOURS)])
    entries = [
        (colour, f"{i}: {landscape.kinds[i]}, G = {landscape.values[i]:.4g}", landscape.labels == i)
        for colour, i in zip(_COLOURS, largest, strict=False)
    ]
    entries.append((_OTHER, "smaller basins", ~np.isin(landscape.labels, [-1, *largest])))
    entries.append((_LOST, "not converged", landscape.labels < 0))
    image, handles = np.zeros((side**2, 3)), []
    for colour, name, where in entries:
        if where.any():
            image[where] = to_rgb(colour)
            handles.append(Patch(color=colour, label=f"{name} ({percent(where.mean())})"))
    extent = None if grid is None else (-grid.extent, grid.extent) * 2
    ax.imshow(image.reshape(side, side, 3), origin="lower", extent=extent, interpolation="nearest")
    ax.set(xlabel="first direction", ylabel="second direction", title="Basins of attraction")
    ax.legend(handles=handles, **_LEGEND_BESIDE)
    return ax


def landscape(landscape: Landscape, ax: "Axes | None" = None) -> "Axes":
    """Draw the critical values against the Morse index, with multiplicities.

    Args:
        landscape: What `critical_points` or `map_basins` returned.
        ax: The matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> cost = lambda u: jnp.sum(u**4)
        >>> starts = sx.random_point(jax.random.key(0), (20, 2, 1))
        >>> ax = sx.plot.landscape(sx.critical_points(cost, starts))
    """
    ax = _axes(ax)
    styles = zip(("minimum", "saddle", "maximum"), "vo^", _COLOURS, strict=False)
    dashes: dict = {"s": 300, "marker": "_", "linewidths": 0.6, "alpha": 0.5}
    for kind, marker, colour in styles:
        if (shown := landscape.kinds == kind).any():
            style = dashes if len(landscape) > 200 else {"s": 60, "marker": marker}
            ax.scatter(
                landscape.index[shown], landscape.values[shown], color=colour, label=kind, **style
            )
    if len(landscape):
        height = np.ptp(landscape.values)
        for index in np.unique(landscape.index):
            _label_column(ax, index, np.sort(landscape.values[landscape.index == index]), height)
        ax.legend(**_LEGEND_BESIDE)
    ax.locator_params("x", integer=True, min_n_ticks=1)
    ax.margins(0.1)
    ax.set(xlabel="Morse index", ylabel="critical value G", title="Critical points")
    return ax


def _label_column(ax: "Axes", index: int, values: np.ndarray, height: float) -> None:
    """Count the points that lie on top of each other or, if those labels would too, all of them."""
    piles = np.split(values, np.flatnonzero(np.diff(values) > height / 100) + 1)
    piles = [pile for pile in piles if len(pile) > 1]
    style: dict = {"textcoords": "offset points", "fontsize": "small"}
    if len(values) > 40 or (np.diff([pile[0] for pile in piles]) < height / 20).any():
        ax.annotate(str(len(values)), (index, values[-1]), (0, 8), ha="center", **style)
    else:
        for pile in piles:
            ax.annotate(f"×{len(pile)}", (index, pile[0]), (7, -3), **style)


def disconnectivity(network: Network, ax: "Axes | None" = None) -> "Axes":
    """Draw the tree in which minima join at the height of their barriers.

    See Becker and Karplus (1997).

    Args:
        network: What `transitions` returned.
        ax: The matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> cost = lambda u: jnp.sum(u**4)
        >>> starts = sx.random_point(jax.random.key(0), (20, 2, 1))
        >>> ax = sx.plot.disconnectivity(sx.transitions(cost, starts))
    """
    if not isinstance(network, Network):
        raise TypeError("disconnectivity draws the Network that stiefax.transitions returns.")
    ax, values, found = _axes(ax), network.minima.values.astype(float), joins(network)
    # A set of minima goes by its lowest. Others join it on alternate sides, to keep that central.
    sets = {i: [i] for i in range(len(values))}
    for turn, (_, first, second) in enumerate(found):
        deep, shallow = sorted([min(first), min(second)])
        sets[deep] = sets[deep] + sets.pop(shallow) if turn % 2 else sets.pop(shallow) + sets[deep]
    order = [i for part in sets.values() for i in part]
    places = np.argsort(order)
    tips, lines = {i: (places[i], values[i]) for i in order}, []
    for height, first, second in found:
        (x, low), (y, other) = (tips.pop(i) for i in sorted([min(first), min(second)]))
        lines.append([(x, low), (x, height), (y, height), (y, other)])
        tips[min(first + second)] = x, height
    heights = [*values, *(join.height for join in found)] or [0.0]
    top = max(heights) + 0.05 * (np.ptp(heights) or 1)
    lines += [[tip, (tip[0], top)] for tip in tips.values()]
    from matplotlib.collections import LineCollection

    few = len(values) <= 100
    ax.add_collection(LineCollection(lines, colors="0.25", linewidths=1 if few else 0.4))
    ax.scatter(places, values, s=16 if few else 2, color=_COLOURS[0], zorder=2)
    style: dict = {"textcoords": "offset points", "ha": "center", "fontsize": "x-small"}
    for i in range(len(values) if len(values) <= 30 else 1):
        ax.annotate(str(i), (places[i], values[i]), (0, -12), **style)
    ax.margins(0.03, 0.08)
    ax.set(xticks=[], ylabel="cost G", title=f"{len(values)} minima, joined at their barriers")
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("stiefax.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]
