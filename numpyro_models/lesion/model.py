"""The spatial probit model of Ge et al. (2014), as a NumPyro program."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_models.distributions import MultivariateICAR
from numpyro_models.inference.kernels import probit
from numpyro_models.inference.priors import Rule, check_fields
from numpyro_models.lesion.data import Data


@dataclass(frozen=True)
class Priors:
    """Priors on the standardised covariates. The defaults are the paper's, which are improper.

    Attributes:
        df: The degrees of freedom of the precision's Wishart; proper above terms - 1.
        scale: The Wishart's scale matrix is this times the identity.
        alpha_sd: The sd of each coefficient's mean over a connected piece of the mask.
        gamma_sd: The sd of the spatial covariate's coefficient.
    """

    df: float = 0.0
    scale: float = 1.0
    alpha_sd: float = math.inf
    gamma_sd: float = math.inf

    def __post_init__(self) -> None:
        df = Rule(lambda x: 0 <= x < math.inf, "a number, 0 or more")
        sd = Rule(lambda x: x > 0, "a positive number, or inf for a flat prior")
        check_fields(self, df=df, alpha_sd=sd, gamma_sd=sd)


def model(data: Data, priors: Priors | None = None, *, observed: bool = True) -> None:
    """P(subject i has a lesion at voxel j) = Phi(x_i' beta_j + w_j gamma).

    The numbers are those of the paper's equations. `beta` here is the paper's alpha + beta(s_j),
    with shape (voxels, terms), and `level` is alpha for each connected piece of the mask.

    Args:
        data: The cohort. `data.x` is its standardised design.
        priors: By default, the paper's.
        observed: With False the lesions are drawn, for `Predictive`.
    """
    priors = priors or Priors()
    graph = data.graph
    terms = len(data.terms)

    # (5) and (6): a multivariate intrinsic CAR, whose Sigma is the inverse of `precision`.
    precision = numpyro.sample("precision", _wishart(priors.df, priors.scale, terms))
    level = numpyro.sample("level", _normal(priors.alpha_sd, (graph.num_components, terms)))
    field = numpyro.sample("field", MultivariateICAR(graph, precision, normalise=False))
    beta = numpyro.deterministic("beta", level[graph.components] + field)

    # (3): the linear predictor, with shape (subjects, voxels).
    eta = jnp.matmul(data.x, beta.T, precision="highest")  # a GPU would round it to 10 bits
    if data.spatial_covariate is not None:
        eta += data.spatial_covariate * numpyro.sample("gamma", _normal(priors.gamma_sd, ()))

    # (1), (2) and (4): the probit, written in logits so that no probability rounds to 0 or 1.
    logits = probit.log_cdf(eta) - probit.log_cdf(-eta)
    outcome = dist.Bernoulli(logits=logits).to_event(2)
    numpyro.sample("lesions", outcome, obs=data.lesions.astype(np.int8) if observed else None)


def _normal(sd: float, shape: tuple[int, ...]) -> dist.Distribution:
    if sd < math.inf:
        return dist.Normal(0.0, sd).expand(shape).to_event(len(shape))
    return _Improper(constraints.real, (), shape)


def _wishart(df: float, scale: float, size: int) -> dist.Distribution:
    if df > size - 1:
        return dist.Wishart(df, scale_matrix=scale * jnp.eye(size))
    # The same density, which has no finite integral with so few degrees of freedom.
    precision = _ImproperWishart(constraints.positive_definite, (), (size, size))
    precision.df, precision.scale = df, scale
    return precision


class _Improper(dist.ImproperUniform):
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        raise NotImplementedError(
            "The paper's priors are improper and cannot be drawn from. Give Predictive posterior "
            "samples, or proper priors such as Priors(df=terms + 2, alpha_sd=2, gamma_sd=2)."
        )


class _ImproperWishart(_Improper):
    pytree_aux_fields = ("df", "scale")
    df: float
    scale: float

    def log_prob(self, value: jax.Array) -> jax.Array:
        power = (self.df - value.shape[-1] - 1) / 2
        return power * jnp.linalg.slogdet(value)[1] - jnp.linalg.trace(value) / (2 * self.scale)
