"""Several correlated fields on one graph."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from numpyro_models.distributions.base import GaussianField, as_float
from numpyro_models.distributions.car import CAR
from numpyro_models.distributions.intrinsic import ICAR
from numpyro_models.distributions.zero_sum import ComponentZeroSum
from numpyro_models.errors import InputError
from numpyro_models.spatial import Graph


class _Separable(GaussianField):
    """With precision = C C', the columns of value @ C are independent copies of one field."""

    pytree_data_fields = ("precision",)
    pytree_aux_fields = ("graph",)

    def __init__(self, graph: Graph, precision: ArrayLike, validate_args: bool | None) -> None:
        self.graph, self.precision = graph, as_float(precision)
        shape = self.precision.shape
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise InputError(f"The precision must be a P x P matrix, but has shape {shape}.")
        batch_shapes = shape[:-2], self._column().batch_shape[:-1]
        super().__init__((graph.num_nodes, shape[-1]), *batch_shapes, validate_args=validate_args)

    def _column(self) -> CAR | ICAR:
        """The field of one column, with a last batch axis of length 1 for the columns."""
        raise NotImplementedError

    def _log_density(self, deviation: Array) -> Array:
        column, root = self._column(), jnp.linalg.cholesky(self.precision)
        rank = column.rank if isinstance(column, ICAR) else self.graph.num_nodes
        white = jnp.matmul(root.mT, deviation.mT, precision="highest")
        log_root = jnp.log(jnp.linalg.diagonal(root))
        return jnp.sum(column._log_density(white) + rank * log_root, axis=-1)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        width = self.event_shape[1]
        root = jnp.broadcast_to(jnp.linalg.cholesky(self.precision), (*shape, width, width))
        white = self._column()._draw(key, (*shape, width))
        return solve_triangular(root, white, lower=True, trans="T").mT


class MultivariateICAR(_Separable):
    """P intrinsic fields, of shape (nodes, P), with precision (D - W) ⊗ precision.

    The log-density is a constant, plus (nodes - components) / 2 log det(precision), minus half the
    sum over edges of (x_i - x_j)' precision (x_i - x_j). Each column sums to zero on each
    component. `normalise` is as for `ICAR`.
    """

    arg_constraints = {"precision": constraints.positive_definite}
    reparametrized_params = ["precision"]
    pytree_aux_fields = ("normalise",)

    def __init__(
        self,
        graph: Graph,
        precision: ArrayLike,
        *,
        normalise: bool = True,
        validate_args: bool | None = None,
    ) -> None:
        self.normalise = normalise
        super().__init__(graph, precision, validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> ComponentZeroSum:
        return ComponentZeroSum(self.graph, event_dim=2)

    def _column(self) -> ICAR:
        scale = jnp.ones(1, self.precision.dtype)
        return ICAR(self.graph, scale, normalise=self.normalise, validate_args=False)


class MultivariateCAR(_Separable):
    """P proper fields, of shape (nodes, P), with precision (D - rho W) ⊗ precision."""

    arg_constraints = {
        "rho": CAR.arg_constraints["rho"],
        "precision": constraints.positive_definite,
    }
    reparametrized_params = ["rho", "precision"]
    support = constraints.real_matrix

    def __init__(
        self,
        graph: Graph,
        rho: ArrayLike,
        precision: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.rho = CAR(graph, rho, validate_args=False).rho
        super().__init__(graph, precision, validate_args)

    def _column(self) -> CAR:
        return CAR(self.graph, self.rho[..., None], validate_args=False)
