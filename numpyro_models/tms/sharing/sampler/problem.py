"""The data and the priors as plain arrays, so that one compiled step serves any of their shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_models.inference.padding import padded, room_for
from numpyro_models.tms.sharing.base import Distances
from numpyro_models.tms.sharing.data import Data
from numpyro_models.tms.sharing.priors import Priors

_BY_PULSE = ("response", "censored", "replicate", "basis", "design")


class Problem(NamedTuple):
    """Processes are numbered 0 for the shared one, and 1 + j for that of subject j.

    Attributes:
        response: By pulse, less `centre`, as is `floor`.
        censored: By pulse, or None if none is.
        replicate: By pulse.
        subject: By replicate, as are `counts`, and the sums and grams of `basis` and `design`.
        pool: By subject: which sharing probability it has.
        in_use: By process.
        fixed_sd: The prior sd of each column of `design`, where it is not an effect's.
        effect_columns: (effect, column): which columns each estimated sd belongs to.
        by_replicate_effect: By effect: whether it is the replicates' intercepts.
        base_prior: Locations, then scales, of a process's log field sd, log range and log
            smoothness. The first is the log of a half-normal, and the others are normal.
        noise_prior: `noise_shape` and `noise_scale_sd`.
    """

    response: Any
    centre: Any
    censored: Any
    floor: Any
    replicate: Any
    subject: Any
    counts: Any
    basis: Any
    basis_sums: Any
    basis_grams: Any
    design: Any
    design_grams: Any
    distances: Distances
    pool: Any
    in_use: Any
    fixed_sd: Any
    effect_columns: Any
    by_replicate_effect: Any
    effect_rate: Any
    epsilon_prior: Any
    concentration_prior: Any
    base_prior: Any
    noise_prior: Any

    @classmethod
    def of(cls, data: Data, priors: Priors, pad: bool = False) -> "Problem":
        """The arrays of these data and priors, on the default device.

        With `pad` there are further pulses, which are all zeros and so add nothing to any sum.
        """
        pulses, effects = data.pulses, data.effects
        prior = priors.scaled(data)
        rows = [data.replicate == number for number in range(len(data.replicates))]
        centre = pulses.response.mean()
        subjects = np.arange(len(data.subjects))
        columns = np.array([effects.kinds == name for name in effects.estimated], float)
        columns = columns.reshape(-1, len(effects.kinds))
        medians = [prior.field_sd_scale, prior.range_median, prior.smoothness_median]
        log_sds = [1.0, prior.range_log_sd, prior.smoothness_log_sd]
        problem = cls(
            response=pulses.response - centre,
            centre=centre,
            censored=pulses.censored if pulses.censored.any() else None,
            floor=None if data.floor is None else data.floor - centre,
            replicate=data.replicate,
            subject=data.subject_of_replicate,
            counts=np.bincount(data.replicate).astype(float),
            basis=data.basis,
            basis_sums=np.array([data.basis[at].sum(axis=0) for at in rows]),
            basis_grams=np.array([data.basis[at].T @ data.basis[at] for at in rows]),
            design=data.design,
            design_grams=np.array([data.design[at].T @ data.design[at] for at in rows]),
            distances=Distances.between(data.knots.points),
            pool=0 * subjects if data.common else subjects,
            in_use=np.isin(np.arange(1 + len(subjects)), data.processes),
            fixed_sd=prior.coefficient_sd * (1 - columns.sum(axis=0)),
            effect_columns=columns,
            by_replicate_effect=np.array(
                [name == "replicate" for name in effects.estimated], float
            ),
            effect_rate=-np.log(prior.effect_sd_probability) / prior.effect_sd_threshold,
            epsilon_prior=np.array([prior.epsilon_a, prior.epsilon_b], float),
            concentration_prior=np.array(
                [prior.concentration_shape, prior.concentration_rate], float
            ),
            base_prior=np.array([np.log(medians), log_sds]),
            noise_prior=np.array([prior.noise_shape, prior.noise_scale_sd], float),
        )
        if pad:
            size = room_for(len(pulses), 2, 64)
            by_pulse = {name: getattr(problem, name) for name in _BY_PULSE}
            problem = problem._replace(**jax.tree.map(lambda rows: padded(rows, size), by_pulse))
        return jax.tree.map(jnp.asarray, problem)

    @property
    def subjects(self) -> int:
        """The number of subjects."""
        return len(self.pool)

    def by_replicate(self, values: Array) -> Array:
        """Sums of a value per pulse over each replicate."""
        return jax.ops.segment_sum(values, self.replicate, len(self.subject))

    def by_subject(self, values: Array) -> Array:
        """Sums over each subject's replicates."""
        return jax.ops.segment_sum(values, self.subject, self.subjects)

    def effect(self, coefficients: Array) -> Array:
        """The effects' sum at each pulse, from coefficients of shape (subjects, columns)."""
        return jnp.sum(self.design * coefficients[self.subject][self.replicate], axis=1)

    def spatial(self, field: Array) -> Array:
        """The field at each pulse, from values of shape (replicates, knots)."""
        return jnp.sum(self.basis * field[self.replicate], axis=1)

    def prior_sd(self, effect_sd: Array) -> Array:
        """The prior sd of each of a subject's coefficients, given its estimated sds."""
        return self.fixed_sd + effect_sd @ self.effect_columns
