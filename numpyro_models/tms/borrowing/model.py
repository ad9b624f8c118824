"""The NumPyro program, with every Gaussian part written out."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_models.distributions import NNGP, matern
from numpyro_models.tms.borrowing.collapsed import Summary, log_normaliser
from numpyro_models.tms.borrowing.data import Data, Visit
from numpyro_models.tms.borrowing.priors import Form, Priors, Scales, hyperparameters


def model(data: Data, priors: Priors | None = None, *, observed: bool = True) -> None:
    """response ~ Normal(linear terms + smooth + kernels @ field, noise_sd), and each history's too.

    With `observed=False`, `Predictive` draws the current response from the base prior, as it is
    before any history is seen.
    """
    priors = priors or Priors()
    form, scales = Form.of(data, priors), Scales.of(data, priors)
    hyper = hyperparameters(form, scales)
    precision = numpyro.sample("noise_precision", dist.Gamma(priors.noise_shape, scales.noise_rate))
    noise_sd: Any = numpyro.deterministic("noise_sd", jnp.asarray(precision) ** -0.5)
    sds = {
        "linear": noise_sd * priors.coefficient_ratio,
        "smooth": noise_sd * hyper.get("smooth_ratio", 0.0),
        "field": numpyro.deterministic("field_sd", noise_sd * hyper["field_ratio"]),
    }
    means = {"linear": scales.coefficient_mean, "smooth": 0.0, "field": 0.0}
    current = data.current
    effects = {
        "linear": _normals("coefficients", current.bases.linear, means["linear"], sds["linear"]),
        "smooth": _normals("smooth", current.bases.smooth, 0.0, sds["smooth"]),
        "field": numpyro.sample(
            "field",
            NNGP(current.knots.neighbours, hyper["range"], sds["field"], hyper["smoothness"]),
        ),
    }
    numpyro.deterministic("beta", data.additive.to_beta @ effects["linear"])
    with numpyro.plate("pulse", len(data.pulses)):
        response = dist.Normal(_predictor(current, effects), noise_sd)
        numpyro.sample("response", response, obs=current.response if observed else None)

    for k, visit in enumerate(data.earlier.values() if observed else ()):
        its = dict(effects)
        for part in ("linear", "smooth") if form.borrow == "field" else ():
            its[part] = means[part] + sds[part] * _normals(
                f"{part}_{k}", getattr(visit.bases, part)
            )
        if form.is_commensurate:
            its |= _commensurate(k, data, visit, form, hyper, noise_sd, sds, effects)
            sd = noise_sd * hyper["history_noise_ratio"][k]
        else:
            sd = noise_sd / np.sqrt(priors.history_precision)
        likelihood = dist.Normal(_predictor(visit, its), sd).log_prob(visit.response)
        power = hyper["omega"][k] if form.prior == "power" else 1.0
        numpyro.factor(f"history_{k}", power * likelihood.sum())
    if observed and form.is_normalised:
        numpyro.factor("normaliser", -log_normaliser(Summary.of(data, priors), hyper))


def _commensurate(
    k: int,
    data: Data,
    visit: Visit,
    form: Form,
    hyper: Mapping[str, Any],
    noise_sd: Any,
    sds: Mapping[str, Any],
    effects: Mapping[str, Any],
) -> dict[str, Any]:
    """History k's effects, given the current ones. With a commensurability c, linear terms differ
    by noise_sd / sqrt(c), and a smooth or a field keeps c / (1 + c) of the current one.

    The rest of its field has an sd of its own, so that a wild history leaves `field_sd` alone.
    """
    close, its = dict(zip(form.parts, hyper["commensurability"][k], strict=True)), {}
    if "linear" in close:
        change = _normals(f"linear_{k}", visit.bases.linear)
        its["linear"] = effects["linear"] + noise_sd / jnp.sqrt(close["linear"]) * change
    if "smooth" in close:
        own = sds["smooth"] * _normals(f"smooth_{k}", visit.bases.smooth)
        its["smooth"] = _blend(effects["smooth"], own, close["smooth"] / (1 + close["smooth"]))
    rho, field = close["field"] / (1 + close["field"]), effects["field"]
    shape = hyper["range"], 1.0, hyper["smoothness"]
    if form.prior == "scalable":  # its own knots and Matérn; each knot leans on the nearest
        gaps, nearest = data.additive.knots.pair(visit.knots)
        rho, field = rho * matern(gaps, hyper["range"], hyper["smoothness"]), field[nearest]
        shape = hyper["history_range"][k], 1.0, hyper["history_smoothness"][k]
    sd = noise_sd * hyper["history_noise_ratio"][k] * hyper["history_field_ratio"][k]
    own = sd * numpyro.sample(f"field_{k}", NNGP(visit.knots.neighbours, *shape))
    return its | {"field": _blend(field, own, rho)}


def _blend(current: Any, own: Any, rho: Any) -> Any:
    return rho * current + jnp.sqrt(1 - rho**2) * own


def _normals(name: str, basis: np.ndarray, mean: Any = 0.0, sd: Any = 1.0) -> Any:
    """A coefficient for each column of `basis`, which may have none."""
    if not basis.shape[1]:
        return jnp.zeros(0)
    return numpyro.sample(name, dist.Normal(mean, sd).expand(basis.shape[1:]).to_event(1))


def _predictor(visit: Visit, effects: Mapping[str, Any]) -> Any:
    return sum(basis @ effects[part] for part, basis in visit.bases._asdict().items())
