"""The collapsed sampler. An iteration has three parts:

1. The grouping of the replicates (`moves.py`), with atoms, random measures, sharing probabilities
   and the intercepts of subjects and replicates integrated out.
2. The subjects' intercepts, and then each process's field sd, range and smoothness, still without
   the atoms.
3. The atoms, and given those, the coefficients, the noise and any censored responses.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_models.inference import Sampler
from numpyro_models.tms.sharing.data import Data
from numpyro_models.tms.sharing.priors import Priors
from numpyro_models.tms.sharing.sampler import conditionals, moves
from numpyro_models.tms.sharing.sampler.collapsed import Evidence, Seating, gather, seat
from numpyro_models.tms.sharing.sampler.conditionals import Processes, Rates
from numpyro_models.tms.sharing.sampler.problem import Problem
from numpyro_models.tms.sharing.sampler.urn import Urns

STARTS = {"either": 0.5, "shared": 1.0, "specific": 0.0}  # the chance of starting all shared
VISITED = 0.5  # the share of the replicates that an iteration reallocates singly
SPLIT_MERGES = 2


class State(NamedTuple):
    """One chain's state.

    Attributes:
        slot: Each replicate's cluster.
        process: For each slot, 0 for the shared process or 1 + j for that of subject j.
        processes: The base distributions.
        field: Each replicate's atom, with shape (replicates, knots).
        coefficients: Each subject's effects, with shape (subjects, columns of the design).
        effect_sd: Each subject's estimated sds of those effects.
        rates: The noise, the concentrations and the sharing probabilities.
        response: The problem's response, with the censored values filled in.
    """

    slot: Array
    process: Array
    processes: Processes
    field: Array
    coefficients: Array
    effect_sd: Array
    rates: Rates
    response: Array


def build(
    data: Data, priors: Priors | None = None, *, start: str = "either", pad: bool = False
) -> Sampler:
    """The sampler for these data. `start` is one of `STARTS`; for `pad`, see `Problem.of`."""
    problem = Problem.of(data, priors or Priors(), pad)
    return Sampler(
        lambda key, warmup: init(problem, key, STARTS[start]),
        partial(step, problem),
        partial(sites, data, problem),
    )


def init(problem: Problem, key: Array, shared_chance: float = 0.5) -> State:
    """A start with all replicates on one shared atom, or else each subject's on one of its own."""
    subjects = problem.subjects
    replicates, knots = problem.basis_sums.shape
    shared = jnp.where(problem.in_use[0], jax.random.uniform(key) < shared_chance, False)
    shared |= ~problem.in_use[1]
    scale = problem.noise_prior[1] / 2
    rates = Rates(
        precision=jnp.full(replicates, scale**-2),
        noise_scale=jnp.full(subjects, scale),
        concentration=jnp.ones(subjects + 1),
        epsilon=jnp.full(subjects, 0.5),
    )
    medians = jnp.tile(problem.base_prior[0], (subjects + 1, 1))
    return State(
        slot=jnp.where(shared, 0, problem.subject),
        process=jnp.where(shared, 0, jnp.minimum(jnp.arange(replicates) + 1, subjects)),
        processes=conditionals.processes_at(problem, medians),
        field=jnp.zeros((replicates, knots)),
        coefficients=jnp.zeros((subjects, len(problem.fixed_sd))),
        effect_sd=jnp.full((subjects, len(problem.effect_columns)), 0.5 / problem.effect_rate),
        rates=rates,
        response=problem.response,
    )


def step(problem: Problem, key: Array, state: State) -> State:
    """One iteration, in the three parts that this module's docstring lists."""
    (
        grouping_key,
        levels_key,
        processes_key,
        fields_key,
        exchange_key,
        effects_key,
        rates_key,
        censored_key,
    ) = jax.random.split(key, 8)
    rates = state.rates

    evidence = collapse(problem, state)
    urns = Urns.of(problem, rates.concentration)
    seating = regroup(grouping_key, evidence, urns, seat(evidence, state.slot, state.process))

    levels = evidence.draw_levels(levels_key, seating.left)
    processes = conditionals.update_processes(
        processes_key, problem, evidence, seating, levels, state.processes
    )
    evidence = evidence._replace(bases=processes.bases)
    field = conditionals.draw_fields(fields_key, evidence, seating, levels)

    tosses = jax.random.uniform(exchange_key, (problem.subjects,))
    process, origin = moves.exchange(urns, seating.slot, seating.process, tosses)
    processes = jax.tree.map(lambda values: values[origin], processes)
    rates = rates._replace(concentration=rates.concentration[origin])

    spatial = problem.spatial(field)
    response = state.response
    effect_sd, coefficients = conditionals.update_effects(
        effects_key, problem, response - spatial, rates.precision, state.effect_sd
    )
    mean = spatial + problem.effect(coefficients)
    rates = conditionals.update_rates(
        rates_key, problem, response - mean, seating.slot, process, rates
    )
    if problem.censored is not None:
        response = conditionals.impute(censored_key, problem, mean, rates.precision)
    return State(seating.slot, process, processes, field, coefficients, effect_sd, rates, response)


def collapse(problem: Problem, state: State) -> Evidence:
    """The evidence for any grouping, given all effects but subjects' and replicates' intercepts."""
    held = (1 - problem.by_replicate_effect @ problem.effect_columns).at[0].set(0)
    residual = state.response - problem.effect(state.coefficients * held)
    intercept_sd = (state.effect_sd @ problem.by_replicate_effect)[problem.subject]
    return gather(problem, state.processes.bases, residual, state.rates.precision, intercept_sd)


def regroup(key: Array, evidence: Evidence, urns: Urns, seating: Seating) -> Seating:
    """Try some splits and merges, and then reallocate single replicates and whole blocks."""
    replicates = len(urns.subject)
    subjects = len(urns.log_beta)
    whole = np.repeat([False, True], [int(np.ceil(VISITED * replicates)), 2 * subjects])
    # One call to the generator serves all moves, as each call takes a while to compile.
    uniform = jax.random.uniform(key, (4 * len(whole) + SPLIT_MERGES * (7 + 2 * replicates),))
    visits = uniform[: 4 * len(whole)].reshape(-1, 4)

    def visit(seating: Seating, inputs: tuple[Array, Array]) -> tuple[Seating, None]:
        whole, uniform = inputs
        replicate = (uniform[3] * replicates).astype(int)
        return moves.reallocate(evidence, urns, seating, replicate, whole, uniform), None

    def attempt(seating: Seating, uniform: Array) -> tuple[Seating, None]:
        return moves.split_merge(evidence, urns, seating, uniform), None

    seating = lax.scan(attempt, seating, uniform[visits.size :].reshape(SPLIT_MERGES, -1))[0]
    return lax.scan(visit, seating, (jnp.asarray(whole), visits))[0]


def sites(data: Data, problem: Problem, state: State) -> dict[str, Array]:
    """The program's sites, with each replicate's atom and process in place of the measures."""
    field_sd, range, smoothness = jnp.exp(state.processes.logs[data.processes].T)
    return {
        "epsilon": state.rates.epsilon,
        "concentration": state.rates.concentration[data.processes],
        "field_sd": field_sd,
        "range": range,
        "smoothness": smoothness,
        "noise_scale": state.rates.noise_scale,
        "noise_sd": lax.rsqrt(state.rates.precision),
        **{f"{name}_sd": state.effect_sd[:, i] for i, name in enumerate(data.effects.estimated)},
        "coefficients": state.coefficients.at[:, 0].add(problem.centre),
        "field": state.field,
        "cluster": state.slot,
        "shared": state.process[state.slot] == 0,
    }
