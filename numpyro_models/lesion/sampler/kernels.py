"""The two kernels for the lesion model, for our runner or for `numpyro.infer.MCMC`."""

from numpyro_models.inference import Sampler, StepKernel
from numpyro_models.inference.kernels.kernel import Sites
from numpyro_models.lesion.data import Data
from numpyro_models.lesion.model import Priors
from numpyro_models.lesion.sampler import auto, gibbs, guard, start
from numpyro_models.lesion.sampler.board import Board
from numpyro_models.lesion.sampler.conditionals import Parameters


def gibbs_sampler(board: Board, priors: Priors) -> Sampler:
    """The paper's Gibbs sampler."""
    intercept = start.smoothed_probit(board)
    return Sampler(
        init=lambda key, warmup: start.scattered(key, board, intercept),
        step=lambda key, state: gibbs.step(key, board, priors, state),
        sites=lambda state: sites(board, state),
    )


def auto_sampler(board: Board, priors: Priors) -> Sampler:
    """The default sampler, which also moves the whole field at once."""
    intercept = start.smoothed_probit(board)

    def with_blocks(state: auto.State) -> Sites:
        found = sites(board, state.parameters)
        return found if state.in_full is None else found | {"in_full": state.in_full}

    def stats(state: auto.State) -> Sites:
        found = {
            "acceptance_rate": state.voxel_acceptance,
            "stretch_acceptance_rate": state.stretch_acceptance,
            "step_size": state.step_size,
        }
        return found if state.checks is None else found | guard.statistics(board, state.checks)

    return Sampler(
        init=lambda key, warmup: auto.init(board, start.scattered(key, board, intercept), warmup),
        step=lambda key, state: auto.step(key, board, priors, state),
        sites=with_blocks,
        stats=stats,
    )


SAMPLERS = {"auto": auto_sampler, "gibbs": gibbs_sampler}


def kernel(sampler: str = "auto") -> StepKernel:
    """An `MCMCKernel` that takes the arguments of `model`. Its draws hold the whole field."""

    def build(data: Data, priors: Priors | None = None) -> Sampler:
        return SAMPLERS[sampler](Board.of(data), priors or Priors())

    return StepKernel(build)


def sites(board: Board, state: Parameters) -> Sites:
    """The state as the NumPyro program names it."""
    beta = board.from_field(state.beta).T
    level = board.levels(state.beta)
    field = beta - level[board.data.graph.components]
    values = {"beta": beta, "level": level, "field": field, "precision": state.precision}
    return values | {"gamma": state.gamma} if board.has_gamma else values
