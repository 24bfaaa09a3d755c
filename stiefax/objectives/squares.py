"""The cost ½Σρ(r²) of a residual r, and its Gauss–Newton matrix."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from .._types import Point, PyTree, Scalar
from .._values import check_number, static, value_class
from ..geometry.linalg import products, scale
from ..geometry.matrices import matrix_of
from ..geometry.vectors import Operator, Vector, conjugate
from ..tracing.host import staged
from .external import External
from .objective import Objective, TracedCost

Loss: TypeAlias = (
    Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] | Callable[[Array], Array]
)
"""The ρ of a least-squares problem: a name of SciPy's, or an entrywise JAX function."""

LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),  # 2(√(1 + z) − 1), without the cancellation
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


@value_class
class SumOfSquares:
    """The cost, as a function of the user's point. `prepare` traces its residual."""

    residual: PyTree
    f_scale: Array | float
    loss: Callable[[Array], Array] = static()
    has_aux: bool = static()

    @staticmethod
    def of(residual: Callable[..., PyTree], loss: Loss, f_scale: Scalar) -> "SumOfSquares":
        if not callable(residual) or isinstance(residual, External):
            raise TypeError(
                f"residual must be a JAX function of the point, but it is {residual!r}."
            )
        if not callable(loss) and loss not in LOSSES:
            raise ValueError(
                f"loss must be one of {', '.join(LOSSES)} or a function, not {loss!r}."
            )
        check_number("f_scale", f_scale, "a positive number", lambda x: x > 0)
        f_scale = f_scale if isinstance(f_scale, jax.Array) else float(f_scale)
        return SumOfSquares(residual, f_scale, loss if callable(loss) else LOSSES[loss], False)

    def residuals(self, point: Point) -> list[Array]:
        output = self.residual(point)
        return list(map(jnp.asarray, jax.tree.leaves(output[0] if self.has_aux else output)))

    def of_square(self, square: Array) -> Array:
        unit = jnp.asarray(self.f_scale).astype(square.dtype) ** 2
        return jnp.sum(unit * self.loss(square / unit))

    def __call__(self, point: Point, *args: PyTree) -> PyTree:
        output = self.residual(point, *args)
        residuals = map(jnp.asarray, jax.tree.leaves(output[0] if self.has_aux else output))
        value = sum(self.of_square(products(r, r)) for r in residuals) / 2
        return (value, output[1]) if self.has_aux else value


@value_class
class LeastSquaresCost(TracedCost):
    squares: SumOfSquares

    @staged
    def gauss_newton_product(self, point: Vector, vector: Vector) -> Vector:
        """Return Jᴴ·diag(ρ′)·J·vector, the matrix of iteratively reweighted least squares.

        The terms in ρ″ are negative for a robust loss. Without them the model lies above the cost.
        """
        jacobian, weights = self._linearised(point)
        weighted = [
            scale(w, change).conj() for w, change in zip(weights, jacobian(vector), strict=True)
        ]
        return conjugate(jax.linear_transpose(jacobian, point)(weighted)[0])

    @property
    def residual_count(self) -> int:
        outputs = self.squares.residual.program.outputs
        return sum(x.size for x in jax.tree.leaves(outputs[0] if self.has_aux else outputs))

    @staged
    def jacobian(self, point: Vector) -> Array:
        """Return diag(√ρ′)·J, on the real entries of `flattened` vectors."""
        change, weights = self._linearised(point)
        roots = [jnp.sqrt(jnp.maximum(w, 0)) for w in weights]

        def image(vector: Vector) -> Vector:
            return tuple(map(scale, roots, change(vector)))

        return matrix_of(image, point, self.space).T

    def _linearised(self, point: Vector) -> tuple[Operator, list[Array]]:
        """Return the product with J, and ρ′."""
        residuals, jacobian = jax.linearize(
            lambda x: self.squares.residuals(self.space.unpack(x)), point
        )
        return jacobian, [jax.grad(self.squares.of_square)(products(r, r)) for r in residuals]


def gauss_newton_product(objective: Objective, point: Vector, vector: Vector) -> Vector:
    """A subproblem of a solve with terms has no such model, and gets its Hessian."""
    if isinstance(objective, LeastSquaresCost):
        return objective.gauss_newton_product(point, vector)
    return objective.hessian_product(point, vector)
