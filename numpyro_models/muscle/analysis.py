"""Tables from a fit."""

import jax
import numpy as np
import pandas as pd
from numpyro.infer import Predictive

from numpyro_models.inference import Fit
from numpyro_models.muscle.data import EFFECTS, LEVELS, Data
from numpyro_models.muscle.model import model

PAIRS = ("like-typed", "both positive", "both negative")
_COLUMNS = ["mean", "sd", "lower", "upper", "ess_bulk", "r_hat"]


def parameter_table(fit: Fit) -> pd.DataFrame:
    """The paper's Table 1, in its order, then any covariates and `section_sd`.

    `excludes_zero` says whether the 95% interval does, and is empty where it must.
    """
    names = [f"{name}[{e}]" for e in EFFECTS for name in ("alpha", "gamma", "nu", "sigma")]
    extras = (*(f"{level}_coef[" for level in LEVELS), "section_sd[")
    further = [name for name in fit.summary.index if name.startswith(extras)]
    table = fit.summary.loc[["rho", *names, "xi", *further], _COLUMNS]
    signed = ~table.index.str.startswith(("sigma[", "section_sd[", "nu[intercept]"))
    excludes = np.where((table["lower"] > 0) | (table["upper"] < 0), "yes", "no")
    return table.assign(excludes_zero=np.where(signed, excludes, ""))


def fascicle_table(fit: Fit) -> pd.DataFrame:
    """A row per fascicle: its centre, its counts, and the mean and sd of its effects and of u."""
    geometry, beta, u = fit.data.geometry, fit.draws("beta"), fit.draws("u")
    columns = {
        "section": fit.data.sections[geometry.section],
        "x": geometry.centres[:, 0],
        "y": geometry.centres[:, 1],
        "fibres": np.bincount(geometry.fascicle),
        "positive": np.bincount(geometry.fascicle, fit.data.mark == 1).astype(int),
        "edge_covariate": geometry.fascicle_edge,
    }
    for name, draws in zip((*EFFECTS, "u"), (beta[..., 0], beta[..., 1], u), strict=True):
        columns |= {f"{name}_mean": draws.mean(axis=0), f"{name}_sd": draws.std(axis=0)}
    return pd.DataFrame(columns, index=pd.Index(fit.data.fascicles, name="fascicle"))


def fibre_table(data: Data) -> pd.DataFrame:
    """A row per fibre, as the model saw it."""
    geometry = data.geometry
    return pd.DataFrame(
        {
            "fascicle": data.fascicles[geometry.fascicle],
            "x": geometry.points[:, 0],
            "y": geometry.points[:, 1],
            "mark": pd.array(data.mark, dtype="Int64"),
            "edge_covariate": geometry.fibre_edge,
            "neighbours": geometry.fibre_graph.degree,
        }
    )


def pair_counts(data: Data, positive: np.ndarray) -> np.ndarray:
    """The counts in `PAIRS` for a boolean per fibre. Pairs with an untyped fibre are left out."""
    edges = data.geometry.fibre_graph.edges
    total = np.asarray(positive, int)[edges[~np.isnan(data.mark[edges]).any(axis=1)]].sum(axis=1)
    neither, _, both = np.bincount(total, minlength=3)
    return np.array([neither + both, both, neither])


def replicate(fit: Fit, picks: np.ndarray, seed: int) -> np.ndarray:
    """Whether each fibre is positive, drawn afresh given a draw's fascicle effects and rho."""
    with jax.enable_x64(True):
        predictive = Predictive(model, fit.take(picks), return_sites=["type"])
        key = jax.random.PRNGKey(seed)
        return np.asarray(predictive(key, fit.data, fit.priors, observed=False)["type"])


def replicate_pairs(fit: Fit, replicates: int = 400, seed: int = 0) -> np.ndarray:
    """`pair_counts` (replicates, 3) of types drawn from the posterior predictive distribution."""
    types = replicate(fit, np.resize(fit.picks(replicates), replicates), seed)
    return np.array([pair_counts(fit.data, row) for row in types])


def pair_check(fit: Fit, replicated: np.ndarray | None = None) -> pd.DataFrame:
    """The posterior predictive check on like-typed neighbours.

    `p` is the share of replicates with more such pairs than the data, ties counting half.
    """
    replicated = replicate_pairs(fit) if replicated is None else replicated
    observed = pair_counts(fit.data, fit.data.mark == 1)
    lower, upper = np.quantile(replicated, [0.025, 0.975], axis=0, method="nearest")
    columns = {
        "observed": observed,
        "expected": replicated.mean(axis=0),
        "lower": lower,
        "upper": upper,
        "p": (np.sign(replicated - observed).mean(axis=0) + 1) / 2,
    }
    return pd.DataFrame(columns, index=pd.Index(PAIRS, name="pairs"))
