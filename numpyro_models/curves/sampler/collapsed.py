"""The program with every spline coefficient integrated out."""

from typing import Any

import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr
from numpyro import handlers
from numpyro.infer.reparam import Reparam

from numpyro_models.curves.data import Data
from numpyro_models.curves.model import draw_parameters
from numpyro_models.curves.priors import Priors
from numpyro_models.curves.sampler.design import design_of
from numpyro_models.curves.sampler.likelihood import log_likelihood
from numpyro_models.distributions.base import innermost


def collapsed_model(
    data: Data,
    priors: Priors | None = None,
    *,
    independent: bool = False,
    per_group: bool = False,
    covariance: str = "reduced",
) -> None:
    """The posterior of `model` for its twenty or thirty other parameters, with its arguments."""
    parameters = draw_parameters(data, priors, independent, per_group, covariance)
    numpyro.factor("likelihood", log_likelihood(design_of(data, independent), parameters))


def probit_model(data: Data, priors: Priors, **options: Any) -> None:
    """`collapsed_model`, with the range and the smoothness sampled as normal scores.

    The data often leave these two close to their uniform priors. NumPyro's logits would then have
    heavy tails, which a sampler that leans on a normal approximation explores slowly.
    """
    config = dict.fromkeys(["relative_range", "smoothness"], _NormalScore())
    handlers.reparam(collapsed_model, config)(data, priors, **options)


class _NormalScore(Reparam):
    def __call__(self, name: str, fn: Any, obs: Any) -> tuple[None, Array]:
        score = numpyro.sample(f"{name}_score", dist.Normal().expand(fn.shape()).to_event())
        return None, innermost(fn).icdf(ndtr(score))
