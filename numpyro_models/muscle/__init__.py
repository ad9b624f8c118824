"""Fibre types within fascicles within muscle sections, after Davies et al. (2019)."""

from numpyro_models.muscle.analysis import fascicle_table, pair_check, parameter_table
from numpyro_models.muscle.data import Data
from numpyro_models.muscle.model import Priors, model
from numpyro_models.muscle.plots import plot_fascicles, plot_network, plot_pair_check, plot_sections
from numpyro_models.muscle.reading import load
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
    "plot_fascicles",
    "plot_network",
    "plot_pair_check",
    "plot_sections",
    "simulate",
]
