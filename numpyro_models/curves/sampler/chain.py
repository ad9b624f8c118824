"""What the runner samples: the collapsed program, then the coefficients for each kept draw."""

from collections.abc import Callable
from typing import Annotated

from jax import Array
from numpyro import handlers
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from numpyro_models.curves.data import Data
from numpyro_models.curves.model import check_options, draw_parameters
from numpyro_models.curves.posterior import Variables, dims_and_coords, to_variables
from numpyro_models.curves.priors import Priors
from numpyro_models.curves.sampler import rescaling
from numpyro_models.curves.sampler.alignment import aligned_model, original_sites
from numpyro_models.curves.sampler.coefficients import draw_coefficients
from numpyro_models.curves.sampler.collapsed import collapsed_model, probit_model
from numpyro_models.curves.sampler.design import design_of
from numpyro_models.inference import Settings, Target
from numpyro_models.inference.kernels.blocks import two_block_kernel
from numpyro_models.inference.kernels.laplace import laplace_kernel
from numpyro_models.inference.padding import Revision
from numpyro_models.options import Flag


def target(
    data: Data,
    priors: Priors,
    *,
    independent: Annotated[bool, Flag("Take the units of a subject to be uncorrelated.")] = False,
    per_group: Annotated[bool, Flag("Give each group its own range and smoothness.")] = False,
    covariance: Annotated[
        str,
        Flag(
            "For subjects and units: reduced has a free covariance for the polynomial coefficients "
            "alone, and unstructured for the knots' as well.",
            choices=("reduced", "unstructured"),
        ),
    ] = "reduced",
    sampler: str = "auto",
    revision: Revision = 2,
) -> Target:
    """The kernel, and what to keep of each draw. The arguments are those of `fit`."""
    check_options(data, independent, per_group, covariance)
    design = design_of(data, independent).with_spare_units()
    has_knots = data.has_units and bool(data.splines[2].knots)
    aligned = data.basis == "truncated" and covariance == "reduced" and has_knots
    rescaled = data.basis == "smooth" and data.has_units and not independent and revision > 1

    def observe(key: Array, sites: Variables) -> Variables:
        if aligned:
            sites = sites | original_sites(data, priors, sites["total"], sites["spline_share"])[0]
        if rescaled:
            sites = sites | rescaling.original_sites(data, priors, covariance, sites)[0]
        known = handlers.substitute(draw_parameters, sites)
        parameters = known(data, priors, independent, per_group, covariance)
        return to_variables(data, parameters, draw_coefficients(key, design, parameters))

    dims, coords = dims_and_coords(data, per_group, covariance)
    program: Callable[..., None] = aligned_model if aligned else collapsed_model
    if data.basis == "smooth":
        program = rescaling.rescaled_model if rescaled else probit_model
    slow = None
    if data.has_units and not independent and not per_group and revision > 1:
        slow = "range_score" if rescaled else "relative_range"
    nuts = sampler == "nuts"
    kernel: MCMCKernel
    if nuts:
        kernel = NUTS(program, dense_mass=True)
    elif rescaled:
        kernel = two_block_kernel(program, "units", rescaling.is_above_units, slow)
    else:
        kernel = laplace_kernel(program, slow=slow, rescale=revision > 1)
    # A large data set makes each draw costly, but also the posterior more nearly normal.
    costly = not independent and sum(len(units) ** 3 for units in data.members) > 1e6
    warmup, draws = (60, 500) if costly else (80, 1000)
    return Target(
        kernel,
        (data, priors),
        {"independent": independent, "per_group": per_group, "covariance": covariance},
        observe=observe,
        dims=dims,
        coords=coords,
        minor=("group_coef", "subject_coef", "covariate_coef", "subject_spread"),
        unchecked=("unit_coef",),
        defaults=Settings(warmup=500 if nuts else warmup, draws=draws),
        sizes={"unit": len(data.units)},
    )
