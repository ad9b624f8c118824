"""Spatially correlated hierarchical curves (Baladandayuthapani et al. 2008)."""

from numpyro_models.curves import plots
from numpyro_models.curves.analysis import (
    average,
    contrast,
    correlation,
    group_curves,
    interaction,
    interaction_average,
    pairwise,
    subject_curves,
    unit_curves,
)
from numpyro_models.curves.comparison import compare, leave_one_unit_out
from numpyro_models.curves.data import Data, load
from numpyro_models.curves.model import model, unintegrated_model
from numpyro_models.curves.prediction import predict
from numpyro_models.curves.priors import Priors
from numpyro_models.curves.pseudolikelihood import pseudo_likelihood
from numpyro_models.curves.simulate import Simulation, simulate
from numpyro_models.curves.spec import SPEC, fit

__all__ = [
    "SPEC",
    "Data",
    "Priors",
    "Simulation",
    "average",
    "compare",
    "contrast",
    "correlation",
    "fit",
    "group_curves",
    "interaction",
    "interaction_average",
    "leave_one_unit_out",
    "load",
    "model",
    "pairwise",
    "plots",
    "predict",
    "pseudo_likelihood",
    "simulate",
    "subject_curves",
    "unintegrated_model",
    "unit_curves",
]
