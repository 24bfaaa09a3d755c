"""NIST's certified nonlinear regressions, from the folder that `--data` names."""

import pathlib
import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import stiefax as sx

from .graphs import text_of
from .tables import Table
from .timing import Effort

_FUNCTIONS = {name: getattr(jnp, name) for name in ("exp", "cos", "sin", "arctan", "pi")}


def read(text: str) -> tuple[Callable, np.ndarray, np.ndarray]:
    """Return the residual, the two starts and the certified parameters of a file."""
    left, formula = re.search(r"(y|log\[y\]) += ([\w\s.+*/()\[\]-]+?)\+ +e\s", text).groups()
    if set(re.findall(r"(?<![\d.])[a-zA-Z_]+", formula)) - {"b", "x", *_FUNCTIONS}:
        raise ValueError(f"This is no model of NIST's: {formula}")
    code = compile(" ".join(formula.translate(str.maketrans("[]", "()")).split()), "model", "eval")
    table = np.array([line.split() for line in re.findall(r"\n +b\d += (.+)", text)], float).T
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    known = _FUNCTIONS | {"x": x[0], "x1": x[0], "x2": x[-1], "__builtins__": {}}

    def residual(b: jax.Array, units: jax.Array) -> jax.Array:
        parameters = {f"b{i + 1}": value for i, value in enumerate(b * units)}
        return eval(code, known | parameters) - (y if left == "y" else np.log(y))

    return residual, table[:2], table[2]


def _ours(residual: Callable, start: np.ndarray, units: np.ndarray) -> tuple:
    fit = sx.least_squares(residual, start, (units,), constrained=False)
    return fit.point, fit.converged, fit.steps


def _minpack(residual: Callable, start: np.ndarray, units: np.ndarray) -> tuple:
    options = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15) | {"max_nfev": 10_000}
    functions = jax.jit(residual), start, jax.jit(jax.jacfwd(residual))
    fit = scipy.optimize.least_squares(
        *functions, method="lm", x_scale="jac", args=(units,), **options
    )
    return fit.x, fit.success, fit.njev


def accuracy(effort: Effort) -> Table:
    """A run is right if each parameter has four digits."""
    table = Table(["solver", "units", "runs", "right", "converged, but not right", "median steps"])
    names = {pathlib.Path(x.name.removesuffix(".gz")) for x in effort.data.glob("nist/*.dat*")}
    problems = [read(text_of(effort.data / "nist", x.name)) for x in sorted(names)]
    for name, solve in {"`least_squares`": _ours, "MINPACK": _minpack}.items():
        for label, decades in {"as given": 0, "from 1e-9 to 1e9": 9}.items():
            rng, runs = np.random.default_rng(0), []
            for residual, starts, certified in problems[: 1 if effort.toy else None]:
                for start in starts:
                    units = 10 ** (decades * rng.uniform(-1, 1, len(start)))
                    point, has_converged, steps = solve(residual, start / units, units)
                    is_right = np.allclose(point * units, certified, rtol=1e-4, atol=0)
                    runs.append((is_right, bool(has_converged) and not is_right, int(steps)))
            right, false, _ = np.sum(runs, axis=0)
            table.add(name, label, len(runs), right, false, f"{np.median(runs, axis=0)[2]:g}")
            if solve is _ours:
                table.aim(f"right runs, {label}", right, least=52)
    return table
