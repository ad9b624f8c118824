"""How far to trust a fit: the summary table, and warnings in plain words."""

import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from numpyro_models.inference.results import arviz_compat
from numpyro_models.inference.results.moments import Moments
from numpyro_models.io.text import counted, listing

ESS = 400
FIELD_R_HAT, FIELD_SHARE = 1.1, 0.01
WATCHED = 6  # scalars that a running fit checks before all the others


def limits(ess: int, is_minor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The greatest R-hat and the least bulk ESS of each scalar, in a fit that aims at `ess`.

    At 400 they are Vehtari et al.'s (2021) 1.01 and 400, and for `Target.minor` 1.05 and 100.
    Chance alone raises R-hat as the ESS falls, so a lower aim loosens its limit, to 1.05 and 1.1.
    """
    looser = ESS / min(ess, ESS)
    max_r_hat = np.where(is_minor, min(1 + 0.05 * looser, 1.1), min(1 + 0.01 * looser, 1.05))
    return max_r_hat, np.where(is_minor, ess / 4, ess)


def share_apart(field: Moments) -> float:
    """The share of a streamed field's values on which the chains disagree."""
    return float(np.mean(field.r_hat > FIELD_R_HAT))


class Watch:
    """The checks of `convergence_warnings` that more draws can satisfy, for a run under way.

    It remembers the slowest scalars. While one of them falls short, the rest need no check.
    """

    def __init__(self, ess: int) -> None:
        self.ess = ess
        self._slowest = np.zeros(0, int)

    def judge(
        self, draws: Mapping[str, np.ndarray], minor: Collection[str]
    ) -> tuple[float, float | None]:
        """Check each variable's draws, which have the shape (chains, draws, ...).

        Returns:
            About how many times its length the run needs, which is at most 1 if it has converged
            or is beyond help; and the ESS of the scalar that is furthest from its aim.
        """
        if not draws:
            return 0.0, None
        columns = [values.reshape(*values.shape[:2], -1) for values in draws.values()]
        is_minor = np.repeat([name in minor for name in draws], [c.shape[2] for c in columns])
        values = np.concatenate(columns, -1, dtype=float)
        if not np.isfinite(values).all():
            return 0.0, None
        moving = np.flatnonzero(_is_moving(values.mean((0, 1)), values.std((0, 1), ddof=1)))
        if not len(moving):
            return 0.0, None
        for chosen in (self._slowest, moving):
            max_r_hat, min_ess = limits(self.ess, is_minor[chosen])
            ess, r_hat = (f(values[..., chosen]) for f in (arviz_compat.ess, arviz_compat.r_hat))
            too_few = np.nan_to_num(min_ess / ess)
            shortfall = np.fmax(too_few, (r_hat - 1) / (max_r_hat - 1))
            if shortfall.max(initial=0) > 1:
                break
        self._slowest = chosen[np.argsort(-shortfall)[:WATCHED]]
        return float(shortfall.max()), float(ess[too_few.argmax()])


def summarise(posterior: xr.Dataset) -> pd.DataFrame:
    """A row per scalar: mean, sd, central 95% interval, Monte Carlo error, ESS and R-hat."""
    names, columns = [], []
    for name, variable in posterior.data_vars.items():
        labels = itertools.product(*(variable[dim].to_numpy() for dim in variable.dims[2:]))
        names += [f"{name}[{', '.join(map(str, at))}]" if at else str(name) for at in labels]
        columns.append(variable.to_numpy().reshape(*variable.shape[:2], -1).astype(float))
    draws = np.concatenate(columns, -1) if columns else np.zeros((1, 1, 0))
    pooled = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    with np.errstate(all="ignore"):
        table = {
            "mean": pooled.mean(0),
            "sd": pooled.std(0, ddof=min(1, len(pooled) - 1)),
            "lower": np.quantile(pooled, 0.025, axis=0),
            "upper": np.quantile(pooled, 0.975, axis=0),
            "mcse_mean": arviz_compat.mcse(draws),
            "ess_bulk": arviz_compat.ess(draws),
            "ess_tail": arviz_compat.ess(draws, "tail"),
            "r_hat": arviz_compat.r_hat(draws),
        }
    return pd.DataFrame(table, index=pd.Index(names, name="parameter", dtype=str))


def convergence_warnings(
    summary: pd.DataFrame,
    sample_stats: xr.Dataset,
    moments: Mapping[str, Moments],
    *,
    chains: int,
    draws: int,
    minor: Collection[str] = (),
    approximation: str | None = None,
    ess: int = ESS,
) -> list[str]:
    """What falls short, each with what to do next."""
    found = []
    if len(broken := summary.index[~np.isfinite(summary["mean"])]):
        found.append(
            f"Some draws of {listing(broken, 3)} are not finite. Do not use this fit: look for "
            "extreme values in the data or the priors."
        )
    if approximation:
        return [*found, _approximate(approximation, sample_stats["log_weight"].to_numpy().ravel())]
    if draws < 8:
        return [*found, f"{counted(draws, 'draw')} cannot show convergence. Ask for more draws."]

    moving = summary[_is_moving(summary["mean"], summary["sd"])]
    if len(summary) and not len(moving) and not found:
        found.append("The chains never moved. Do not use this fit: try a longer warm-up.")
    is_minor = np.array([name.partition("[")[0] in minor for name in moving.index], bool)
    max_r_hat, min_ess = limits(ess, is_minor)
    shortfall = np.nanmax([2.0, *(1.2 * min_ess / moving["ess_bulk"])])
    longer = (
        f"Run longer: `numpyro-models resume DIR --draws {_round_up(draws * shortfall)}`, or fit "
        "again with that many draws."
    )
    if len(apart := moving["r_hat"][moving["r_hat"] > max_r_hat]):
        found.append(
            f"Not converged: R-hat is too high for {counted(len(apart), 'parameter')}, up to "
            f"{apart.max():.3f} for {apart.idxmax()} (the aim is {max_r_hat.min():.3g}). "
            f"The chains still disagree, so means and intervals may be off. {longer}"
            + (" A longer warm-up may be needed too." if apart.max() > 1.1 else "")
        )
    if len(few := moving["ess_bulk"][moving["ess_bulk"] < min_ess]):
        found.append(
            f"Too few effective draws (ESS) for {counted(len(few), 'parameter')}, down to "
            f"{few.min():.0f} for {few.idxmin()} (the aim is {ess}), so estimates are "
            f"rough. {longer}"
        )
    for name, field in moments.items():
        if (share := share_apart(field)) > FIELD_SHARE:
            found.append(
                f"Not converged: the chains disagree on {share:.0%} of the values of {name} "
                f"(R-hat over {FIELD_R_HAT}). {longer}"
            )
    if "diverging" in sample_stats and (divergent := int(sample_stats["diverging"].sum())):
        found.append(
            f"{divergent:,} of {chains * draws:,} draws diverged, so part of the posterior may "
            "have been missed. Fit again with a longer warm-up or more informative priors."
        )
    if chains == 1:
        found.append(
            "One chain can only be compared with itself, which misses a chain that is stuck. Use "
            "two or more before you rely on the result."
        )
    return found


def _is_moving(mean: Any, sd: Any) -> Any:
    """Whether each scalar varies by more than rounding. One that does not has no ESS or R-hat."""
    return sd > 1e-12 * abs(mean)


def _approximate(method: str, log_weights: np.ndarray) -> str:
    """The warning for approximate draws, which says how close they are (Yao et al. 2018)."""
    verdict = ""
    if len(log_weights) >= 100:
        finite = np.maximum(np.nan_to_num(log_weights, nan=-np.inf), np.nanmax(log_weights) - 600)
        k = float(arviz_compat.psis(finite[None])[1][0])
        verdict = (
            f" It is fairly close (Pareto k is {k:.2f})."
            if k <= 0.7
            else " It is not close (Pareto k is over 0.7): intervals are likely too narrow, and "
            "means may be off."
        )
    return (
        f"Approximate: the draws come from the {method} approximation, not from the posterior, so "
        f"R-hat and ESS do not apply.{verdict} For results to report, fit with --sampler auto."
    )


def _round_up(number: float) -> int:
    """A number rounded up to two significant digits."""
    unit = 10 ** max(int(math.log10(number)) - 1, 0)
    return math.ceil(number / unit) * unit
