"""An exact sampler that takes one Cholesky factor per iteration.

In the coordinates of `posterior.py`, an iteration has two moves:

1. The hyperparameters, by Metropolis-Hastings with z held, so that the whole latent vector moves
   with them. Most proposals are independent of the current point.
2. z. For a Gaussian likelihood this is a fresh draw, and move 1 has had the field integrated out.
   Otherwise it is the split Hamiltonian move of `inference.kernels.laplace`, which solves the
   Gaussian part exactly and takes steps only for the remainder (Shahbaba et al., 2014).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from numpyro_models.inference import Sampler
from numpyro_models.inference.kernels.laplace import Point, transition
from numpyro_models.inference.kernels.steps import choose
from numpyro_models.tms.mapping.data import Data
from numpyro_models.tms.mapping.model import derived
from numpyro_models.tms.mapping.priors import Priors
from numpyro_models.tms.mapping.sampler.approximation import approximate
from numpyro_models.tms.mapping.sampler.posterior import Conditional, Posterior

DEGREES = 5  # of the Student proposal, whose tails cover any that the posterior has
LOCAL_SHARE = 0.15  # of proposals that are a random walk, which leaves a poorly covered corner
# Either of BYM's two sds can vanish if the other does not: an L, whose arms no ellipse covers.
BYM_LOCAL_SHARE = 0.6
PRIOR_DRAWS = 60  # how many warm-up draws the approximation counts for


class Tuning(NamedTuple):
    """Adapted during warm-up: the proposal's moments, and the Hamiltonian step."""

    iteration: Array
    warmup: Array
    mean: Array
    covariance: Array
    step_size: Array


class State(NamedTuple):
    """One chain's state.

    Attributes:
        scores: The hyperparameters, on an unbounded scale.
        given: All that they decide.
        z: The latent vector in standard coordinates.
        vector: The latent vector itself.
        remainder: The log-likelihood at it, less the Gaussian stand-ins.
        acceptance: The chance with which move 1 was last accepted.
        field_acceptance: Likewise for move 2.
        tuning: The proposals' settings.
    """

    scores: Array
    given: Conditional
    z: Array
    vector: Array
    remainder: Array
    acceptance: Array
    field_acceptance: Array
    tuning: Tuning


def build(data: Data, priors: Priors | None = None, *, pad: bool = False) -> Sampler:
    """The exact sampler for these data. Building it finds the mode that it proposes from.

    With `pad`, its `field` has further entries at the end; see `Latent`.
    """
    posterior, mode, covariance = approximate(Posterior.of(data, priors or Priors(), pad))
    size = posterior.latent.layout.size
    like = jax.eval_shape(posterior.condition, mode)

    def init(key: Array, warmup: int) -> State:
        # The first proposal is always taken, so starting needs no compiled code of its own.
        given = jax.tree.map(lambda x: np.zeros(x.shape), like)._replace(evidence=-np.inf)
        zero = jnp.zeros(())
        return State(
            scores=jnp.asarray(mode),
            given=given,
            z=jnp.zeros(size),
            vector=jnp.zeros(size),
            remainder=zero,
            acceptance=zero,
            field_acceptance=zero + 1,
            tuning=Tuning(*map(jnp.asarray, (0, warmup, mode, covariance, 0.5))),
        )

    def sites(state: State) -> dict[str, Array]:
        values = state.given.hyper | posterior.latent.sites(state.vector)
        return values | derived(data, values)

    def stats(state: State) -> dict[str, Array]:
        return {"acceptance_rate": state.acceptance, "field_acceptance": state.field_acceptance}

    share = BYM_LOCAL_SHARE if data.field == "bym" else LOCAL_SHARE
    return Sampler(init, lambda key, state: step(posterior, key, state, share), sites, stats)


def build_laplace(data: Data, priors: Priors, *, pad: bool = False) -> Sampler:
    """Independent draws from the Gaussians that `build` only proposes from."""
    posterior, mode, covariance = approximate(Posterior.of(data, priors, pad))
    root = np.linalg.cholesky(covariance)
    size = len(mode) + posterior.latent.layout.size

    def draw(key: Array) -> tuple[dict[str, Array], Array]:
        white, z = jnp.split(jax.random.normal(key, (size,)), [len(mode)])
        given = posterior.condition(mode + root @ white)
        vector = posterior.vector(given, z)
        remainder = posterior.remainder(given, posterior.latent.design(vector))
        values = given.hyper | posterior.latent.sites(vector)
        return values | derived(data, values), given.evidence + remainder + white @ white / 2

    like = jax.eval_shape(draw, jax.random.PRNGKey(0))
    return Sampler(
        lambda key, warmup: jax.tree.map(jnp.zeros_like, like),
        lambda key, state: draw(key),
        lambda state: state[0],
        lambda state: {"log_weight": state[1]},
    )


class _Noise(NamedTuple):
    """The random numbers of move 1, and a fresh z.

    Attributes:
        is_local: A uniform that chooses the kind of proposal.
        accept: A uniform that decides on it.
        direction: Standard normals, one for each score.
        length: Standard normals for the Student proposal's chi-square.
        z: Standard normals, for a Gaussian likelihood alone.
    """

    is_local: Array
    accept: Array
    direction: Array
    length: Array
    z: Array

    @classmethod
    def draw(cls, key: Array, scores: int, latent: int) -> "_Noise":
        """One call to the generator gives them all, as each call takes a while to compile."""
        least = jnp.finfo(jnp.result_type(float)).eps - 1
        signed = jax.random.uniform(key, (2 + scores + DEGREES + latent,), minval=least)
        uniform = (signed[:2] + 1) / 2
        normal = np.sqrt(2) * lax.erf_inv(signed[2:])
        return cls(*uniform, *jnp.split(normal, [scores, scores + DEGREES]))


def step(posterior: Posterior, key: Array, state: State, local_share: float = LOCAL_SHARE) -> State:
    """One iteration. `local_share` of the hyperparameters' proposals are a random walk."""
    if posterior.is_gaussian:
        noise = _Noise.draw(key, len(state.scores), len(state.z))
        state = _move_scores(posterior, state, noise, local_share)
        state = state._replace(z=noise.z, vector=posterior.vector(state.given, noise.z))
    else:
        scores_key, field_key = jax.random.split(key)
        noise = _Noise.draw(scores_key, len(state.scores), 0)
        state = _move_scores(posterior, state, noise, local_share)
        state = _move_field(posterior, field_key, state)
    return state._replace(tuning=_adapt(state))


def _move_scores(posterior: Posterior, state: State, noise: _Noise, local_share: float) -> State:
    tuning = state.tuning
    dimension = len(state.scores)
    local = noise.is_local < local_share
    root = jnp.linalg.cholesky(tuning.covariance)

    def log_proposal(whitened: Array) -> Array:
        return -(DEGREES + dimension) / 2 * jnp.log1p(whitened @ whitened / DEGREES)

    old = solve_triangular(root, state.scores - tuning.mean, lower=True)
    student = noise.direction / jnp.sqrt(jnp.mean(noise.length**2))
    new = jnp.where(local, old + 1.7 * noise.direction / dimension**0.5, student)
    scores = tuning.mean + root @ new

    proposal = state._replace(scores=scores, given=posterior.condition(scores))
    if not posterior.is_gaussian:
        vector = posterior.vector(proposal.given, state.z)
        remainder = posterior.remainder(proposal.given, posterior.latent.design(vector))
        proposal = proposal._replace(vector=vector, remainder=remainder)
    gain = proposal.given.evidence + proposal.remainder - state.given.evidence - state.remainder
    chance = _chance(gain + jnp.where(local, 0, log_proposal(old) - log_proposal(new)))
    return choose(noise.accept < chance, proposal, state)._replace(acceptance=chance)


def _move_field(posterior: Posterior, key: Array, state: State) -> State:
    given, latent = state.given, posterior.latent

    def locate(z: Array) -> Point:
        effect = latent.design(posterior.vector(given, z))
        remainder, slope = jax.value_and_grad(posterior.remainder, 1)(given, effect)
        force = -given.factor.solve(latent.design_transposed(slope))
        return Point(z, z @ z / 2 - remainder, force)

    point, stats = transition(key, locate(state.z), locate, state.tuning.step_size)
    return state._replace(
        z=point.z,
        vector=posterior.vector(given, point.z),
        remainder=point.z @ point.z / 2 - point.energy,
        field_acceptance=stats["acceptance_rate"],
    )


def _adapt(state: State) -> Tuning:
    """During warm-up, follow the scores' moments, and aim to accept 85% of the field's moves."""
    old = state.tuning
    share = 1 / (PRIOR_DRAWS + old.iteration + 1)
    apart = state.scores - old.mean
    growth = jnp.exp((state.field_acceptance - 0.85) * 2 / jnp.sqrt(old.iteration + 10))
    new = old._replace(
        iteration=old.iteration + 1,
        mean=old.mean + share * apart,
        covariance=(1 - share) * (old.covariance + share * jnp.outer(apart, apart)),
        step_size=jnp.minimum(old.step_size * growth, np.pi),
    )
    return choose(old.iteration < old.warmup, new, old)


def _chance(log_ratio: Array) -> Array:
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
