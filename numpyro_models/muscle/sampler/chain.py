"""A blocked, collapsed sampler for `model`. One iteration updates

1. z, a colour of the fibre graph at a time;
2. rho, or each section's (`section_rho.py`), and the scale of all that is measured in z's units;
3. sigma, nu and xi, with u and the residuals integrated out;
4. the sds of the sections' and donors' effects, with these and the coefficients integrated out too;
5. the coefficients, those effects, u and the residuals, in one exact Gaussian draw.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_models.inference import Sampler, StepKernel
from numpyro_models.inference.kernels.steps import Walk, adaptation_gain, metropolis
from numpyro_models.inference.padding import as_input, padded
from numpyro_models.muscle.data import Data
from numpyro_models.muscle.dependence import rho_of
from numpyro_models.muscle.priors import Priors, coefficient_sd
from numpyro_models.muscle.sampler.algebra import log_half_t, log_normal
from numpyro_models.muscle.sampler.fascicle_level import FascicleLevel, Spread
from numpyro_models.muscle.sampler.fibre_level import FibreLevel, Products, log_det_precision
from numpyro_models.muscle.sampler.section_level import Equations
from numpyro_models.muscle.sampler.section_rho import Clustering, SectionRho


class State(NamedTuple):
    """One chain's state.

    Attributes:
        z: The fibres' latent values.
        rho: A number, or one for each section.
        spread: sigma, nu and xi.
        section_sd: The two sds of the sections' effects, and then the two of the donors'. It is
            empty if there is one section.
        coef: The coefficients and those effects, in the order of `FascicleLevel`.
        u: The fascicles' spatial factor.
        residual: The fascicles' standardised residuals, with shape (2, fascicles).
        rho_walk, spread_walk, section_walk: The tuning of steps 2, 3 and 4.
        iteration: How many are done.
        num_warmup: How many of them tune the walks.
        clustering: The regression behind the sections' rho, or None if they share one.
    """

    z: Array
    rho: Array
    spread: Spread
    section_sd: Array
    coef: Array
    u: Array
    residual: Array
    rho_walk: Walk
    spread_walk: Walk
    section_walk: Walk
    iteration: Array
    num_warmup: Array
    clustering: Clustering | None = None

    @property
    def gain(self) -> Array:
        """How strongly this iteration tunes the walks."""
        return adaptation_gain(self.iteration, self.num_warmup)


def kernel(*, pad: bool = False) -> StepKernel:
    """The sampler as a NumPyro kernel: `MCMC(kernel(), ...).run(key, data, priors)`.

    Args:
        pad: Add empty fibres and fascicles, so that sections of about one size share a compiled
            program. The sites that have a value per fascicle then end in some that mean nothing.
    """

    def build(data: Data, priors: Priors | None = None) -> Sampler:
        gibbs = Gibbs(data, priors or Priors(), pad)
        sign = padded(data.sign, len(gibbs.fibres.present))
        return Sampler(
            init=lambda key, num_warmup: gibbs.init(key, num_warmup, jnp.asarray(sign)),
            step=lambda key, state: gibbs.step(key, state, jnp.asarray(sign)),
            sites=gibbs.sites,
            stats=lambda state: {"acceptance_rate": state.spread_walk.acceptance},
        )

    return StepKernel(build)


class Gibbs:
    """The steps for one geometry. The types come as `sign`, so one compilation serves any."""

    def __init__(self, data: Data, priors: Priors, pad: bool = False) -> None:
        self.priors = priors
        self.fibres = FibreLevel(data, pad)
        self.fascicles = FascicleLevel(data, pad)
        self.section_rho = SectionRho(data, priors) if data.rho_by_section else None
        self.levels = {level: int(unit.max()) + 1 for level, unit in data.groupings.items()}
        fixed = [coefficient_sd(level, data, priors) for level in ("fascicle", "section")]
        self.fixed_sd = np.concatenate([[priors.alpha_sd, priors.gamma_sd], *fixed])
        self.fibre_sd = coefficient_sd("fibre", data, priors)

    def init(self, key: Array, num_warmup: int, sign: Array) -> State:
        """A scattered start, with z on the observed side of zero."""
        keys = jax.random.split(key, 6)
        noise = jax.random.normal(keys[0], sign.shape)
        sds = 0.2 * jnp.exp(0.5 * jax.random.normal(keys[1], (2 + 2 * len(self.levels),)))
        sigma, section_sd = sds[:2], sds[2:]
        nu = 0.5 * jax.random.normal(keys[2], (2,))
        xi = 3 * jax.random.normal(keys[3])
        count = len(self.fascicles.section)
        state = State(
            z=jnp.where(sign == 0, noise, sign * jnp.abs(noise)) * self.fibres.present,
            rho=0.1 * jax.random.normal(keys[4]),
            spread=Spread(sigma, nu, xi),
            section_sd=section_sd,
            coef=jnp.zeros_like(self.prior_sd(section_sd)),
            u=jnp.zeros(count),
            residual=jnp.zeros((2, count)),
            rho_walk=Walk.start(1 if self.section_rho else 2, len(sign) ** -0.5),
            spread_walk=Walk.start(5),
            section_walk=Walk.start(len(section_sd)),
            iteration=jnp.int32(0),
            num_warmup=jnp.int32(num_warmup),
        )
        if self.section_rho:
            clustering = self.section_rho.init(keys[5])
            rho = rho_of(self.section_rho.clustering(clustering))
            state = state._replace(rho=rho, clustering=clustering)
        return state

    def step(self, key: Array, state: State, sign: Array) -> State:
        """One iteration, for the types whose `Data.sign` is given."""
        z_key, rho_key, spread_key, sd_key, coef_key, effects_key = jax.random.split(key, 6)
        fascicles = self.fascicles
        mean = self.mean(state)
        state = state._replace(z=self.fibres.draw(z_key, state.z, mean, state.rho, sign))

        squares = self.fibres.squares(state.z - mean)
        if self.section_rho:
            state = self.update_section_rho(rho_key, state, squares)
        else:
            state = self.update_rho(rho_key, state, squares)

        products = self.fibres.products(state.z, state.rho)
        state = self.update_spread(spread_key, state, products)

        equations, collapsed = fascicles.equations(state.spread, products)
        if self.levels:
            state = self.update_section_sd(sd_key, state, equations)

        sds = self._sds(state.section_sd)
        coef = fascicles.with_nested(*fascicles.sections.draw(coef_key, equations, *sds))
        u, residual = fascicles.draw_effects(
            effects_key, state.spread, products.xx, collapsed, coef
        )
        return state._replace(coef=coef, u=u, residual=residual, iteration=state.iteration + 1)

    def update_rho(self, key: Array, state: State, squares: Array) -> State:
        """Move the rho that all sections share, and stretch z and its mean along with it.

        Given z, rho would be pinned by z's variance, of which the types say nothing. The walk is
        on asinh(rho D) for the mean degree D, and on the log of the length of z - mean under Q.
        """
        fibres = self.fibres
        degree = as_input(max(fibres.graph.degree.mean(), 1))

        def log_length(rho: Array) -> Array:
            return 0.5 * jnp.log(squares @ fibres.weights(rho))

        def decode(position: Array) -> tuple[Array, Array]:
            rho = jnp.sinh(position[0]) / degree
            return rho, jnp.exp(position[1] - log_length(rho))

        def log_density(position: Array) -> Array:
            rho, stretch = decode(position)
            return (
                0.5 * (log_det_precision(fibres.graph, rho) - jnp.exp(2 * position[1]))
                + log_normal(rho, self.priors.rho_sd)
                + self._log_prior_of_stretch(state, stretch)
                + jnp.log(jnp.cosh(position[0]))
            )

        start = jnp.stack([jnp.arcsinh(state.rho * degree), log_length(state.rho)])
        position, walk = metropolis(key, log_density, start, state.rho_walk, state.gain, sweeps=2)
        rho, stretch = decode(position)
        return _stretched(state, stretch)._replace(rho=rho, rho_walk=walk)

    def update_section_rho(self, key: Array, state: State, squares: Array) -> State:
        """Move each section's rho and their regression, and then stretch z and its mean."""
        assert self.section_rho is not None and state.clustering is not None
        rho_key, stretch_key = jax.random.split(key)
        clustering = self.section_rho.update(rho_key, state.clustering, squares, state.gain)
        rho = rho_of(self.section_rho.clustering(clustering))
        quadratic = jnp.sum(squares * self.fibres.weights(rho))

        def log_density(position: Array) -> Array:
            stretch = jnp.exp(position[0])
            return self._log_prior_of_stretch(state, stretch) - 0.5 * stretch**2 * quadratic

        position, walk = metropolis(
            stretch_key, log_density, jnp.zeros(1), state.rho_walk, state.gain, sweeps=3
        )
        state = _stretched(state, jnp.exp(position[0]))
        return state._replace(rho=rho, clustering=clustering, rho_walk=walk)

    def update_spread(self, key: Array, state: State, products: Products) -> State:
        """Move sigma, nu and xi.

        The data fix each effect's total sd far better than its split, or than nu apart from xi.
        So the walk is on the log of that sd, the angle between its two parts, and asinh(xi).
        Weak data leave a mode on either side of xi = 0, so a change of its sign is proposed too.
        """
        unexplained = self.fascicles.unexplained(products, state.coef)
        half_degree = as_input(self.fascicles.graph.degree.mean() / 2)

        def typical_u(xi: Array) -> Array:
            return jax.lax.rsqrt(1 + half_degree * jnp.abs(xi))

        def decode(position: Array) -> Spread:
            total, angle, xi = jnp.exp(position[:2]), position[2:4], jnp.sinh(position[4])
            return Spread(
                total * jnp.abs(jnp.cos(angle)), total * jnp.sin(angle) / typical_u(xi), xi
            )

        def log_density(position: Array) -> Array:
            spread = decode(position)
            jacobian = 2 * position[:2].sum() + jnp.log(
                jnp.cosh(position[4]) / typical_u(spread.xi) ** 2
            )
            likelihood = self.fascicles.log_likelihood(spread, products.xx, unexplained)
            return likelihood + self.log_prior(spread) + jacobian

        sigma, nu, xi = state.spread
        shared = nu * typical_u(xi)
        start = jnp.hstack(
            [jnp.log(jnp.hypot(shared, sigma)), jnp.arctan2(shared, sigma), jnp.arcsinh(xi)]
        )
        # With few fascicles a sweep is cheap, and the posterior is broad and far from normal.
        sweeps = int(np.clip(300 // len(state.u), 1, 4))
        position, walk = metropolis(
            key, log_density, start, state.spread_walk, state.gain, sweeps, mirror=[4]
        )
        return state._replace(spread=decode(position), spread_walk=walk)

    def update_section_sd(self, key: Array, state: State, equations: Equations) -> State:
        """Move the sds of the sections' and the donors' effects."""

        def log_density(position: Array) -> Array:
            sd = jnp.exp(position)
            prior = log_half_t(sd, self.priors.section_scale) + position.sum()
            return self.fascicles.sections.log_evidence(equations, *self._sds(sd)) + prior

        start = jnp.log(state.section_sd)
        position, walk = metropolis(key, log_density, start, state.section_walk, state.gain)
        return state._replace(section_sd=jnp.exp(position), section_walk=walk)

    def log_prior(self, spread: Spread) -> Array:
        """The log prior density of sigma, nu and xi, up to a constant."""
        return (
            log_half_t(spread.sigma, self.priors.sigma_scale)
            + log_normal(spread.nu, self.priors.nu_sd)
            + log_normal(spread.xi, self.priors.xi_sd)
        )

    def prior_sd(self, section_sd: Array) -> Array:
        """The prior sd of each entry of `State.coef`."""
        counts = np.array(list(self.levels.values()), int)
        effects = section_sd.reshape(-1, 2).T[:, np.repeat(np.arange(len(counts)), counts)]
        upper = jnp.hstack([np.tile(self.fixed_sd, (2, 1)), effects])
        return jnp.concatenate([upper.ravel(), self.fibre_sd])

    def mean(self, state: State) -> Array:
        """The mean of each fibre's z."""
        beta = self.fascicles.beta(state.coef, state.spread, state.u, state.residual)
        return self.fibres.mean(beta, self.fascicles.split(state.coef)[1])

    def sites(self, state: State) -> dict[str, Array]:
        """The state under the program's names, without z."""
        upper, lower = self.fascicles.split(state.coef)
        ends = np.cumsum(list(self.fascicles.sizes.values()))
        sites = dict(zip(self.fascicles.sizes, jnp.split(upper.T, ends[:-1]), strict=True))
        sites |= state.spread._asdict() | {
            "alpha": sites["alpha"][0],
            "gamma": sites["gamma"][0],
            "rho": state.rho,
            "u": state.u,
            "residual": state.residual.T,
            "beta": self.fascicles.beta(state.coef, state.spread, state.u, state.residual).T,
            "fibre_coef": lower,
        }
        for level, sd in zip(self.levels, state.section_sd.reshape(-1, 2), strict=True):
            sites[f"{level}_sd"] = sd
            sites[f"{level}_residual"] = sites[f"{level}_effect"] / sd
        if self.section_rho and state.clustering:
            sites |= self.section_rho.sites(state.clustering)
        return {name: value for name, value in sites.items() if value.size}

    def _sds(self, section_sd: Array) -> tuple[Array, Array]:
        """The prior sds as `SectionLevel` takes them: by nested level, and by coefficient."""
        return section_sd.reshape(-1, 2), self.fascicles.without_nested(self.prior_sd(section_sd))

    def _log_prior_of_stretch(self, state: State, stretch: Array) -> Array:
        """The log prior of the stretched state, with the log Jacobian of the stretch.

        The effects of sections and donors are left out, as their prior and Jacobian cancel.
        """
        upper, lower = self.fascicles.split(stretch * state.coef)
        fixed = upper[:, : len(self.fixed_sd)]
        fibres = as_input(self.fibres.graph.num_nodes)
        count = fibres + fixed.size + lower.size + 4 + len(state.section_sd)
        return (
            log_normal(fixed, self.fixed_sd)
            + log_normal(lower, self.fibre_sd)
            + self.log_prior(_stretched(state, stretch).spread)
            + log_half_t(stretch * state.section_sd, self.priors.section_scale)
            + count * jnp.log(stretch)
        )


def _stretched(state: State, factor: Array) -> State:
    """The state with all that is measured in z's units multiplied by `factor`."""
    sigma, nu, xi = state.spread
    return state._replace(
        z=factor * state.z,
        spread=Spread(factor * sigma, factor * nu, xi),
        section_sd=factor * state.section_sd,
        coef=factor * state.coef,
    )
