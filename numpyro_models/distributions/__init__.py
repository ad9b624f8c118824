"""Sparse CAR and Matérn distributions for NumPyro."""

from numpyro_models.distributions.bessel import bessel_k, log_bessel_k
from numpyro_models.distributions.car import CAR, LerouxCAR, PettittCAR
from numpyro_models.distributions.correlation import matern
from numpyro_models.distributions.intrinsic import ICAR
from numpyro_models.distributions.multivariate import MultivariateCAR, MultivariateICAR
from numpyro_models.distributions.priors import PCRange, PCScale

__all__ = [
    "CAR",
    "ICAR",
    "LerouxCAR",
    "MultivariateCAR",
    "MultivariateICAR",
    "PCRange",
    "PCScale",
    "PettittCAR",
    "bessel_k",
    "log_bessel_k",
    "matern",
]
