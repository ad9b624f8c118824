"""Fibre types within fascicles within muscle sections, after Davies et al. (2019)."""

from numpyro_models.muscle import plots
from numpyro_models.muscle.analysis import fascicle_table, pair_check, parameter_table
from numpyro_models.muscle.data import Data
from numpyro_models.muscle.loading import load
from numpyro_models.muscle.model import Priors, model
from numpyro_models.muscle.sampler import kernel
from numpyro_models.muscle.simulate import Simulation, simulate
from numpyro_models.muscle.spec import SPEC, fit

__all__ = [
    "SPEC",
    "Data",
    "Priors",
    "Simulation",
    "fascicle_table",
    "fit",
    "kernel",
    "load",
    "model",
    "pair_check",
    "parameter_table",
    "plots",
    "simulate",
]
