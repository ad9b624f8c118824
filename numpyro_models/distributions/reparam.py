"""Non-centred forms of the fields, for `numpyro.handlers.reparam`."""

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution
from numpyro.infer.reparam import Reparam

from numpyro_models.distributions.base import GaussianField, innermost
from numpyro_models.distributions.bym import BYM, BYM2
from numpyro_models.errors import InputError


class NonCentredReparam(Reparam):
    """Sample a latent field in standard form, which removes the funnel in its scale.

    It does for these fields what `LocScaleReparam(0)` does for a normal variable, and suits data
    that say little about each node. The site becomes deterministic, and the new latent site is
    `<name>_standard`; for BYM and BYM2 there are two, `<name>_smooth` and `<name>_noise`.
    """

    _kinds: tuple[type[GaussianField], ...] = (GaussianField,)
    _described = "fields of numpyro_models.distributions"

    def __call__(self, name: str, fn: Distribution, obs: Array | None) -> tuple[None, Array]:
        field = innermost(fn)
        if obs is not None or not isinstance(field, self._kinds):
            raise InputError(
                f"{type(self).__name__} is for latent {self._described}, and {name!r} is not one."
            )
        copies = fn.shape()[: len(fn.shape()) - field.event_dim]
        parts = []
        for suffix, part in field.standard_parts().items():
            alike = part.expand(copies).to_event(fn.event_dim - field.event_dim)
            parts.append(jnp.asarray(numpyro.sample(f"{name}_{suffix}", alike)))
        return None, field.loc + field.from_standard(*parts)


class BYMReparam(NonCentredReparam):
    """`NonCentredReparam` for a BYM or BYM2 site: its two standardised parts suit NUTS better.

    The parts are the new sites `<name>_smooth` and `<name>_noise`. Their density takes no linear
    solve, and has no funnel as the independent variance goes to 0.
    """

    _kinds = (BYM, BYM2)
    _described = "BYM and BYM2 sites"
