"""What the runner needs to know in order to sample something."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
from numpyro.infer import init_to_feasible
from numpyro.infer.mcmc import MCMCKernel

from numpyro_models.inference.devices import Split
from numpyro_models.inference.kernels.kernel import Sites
from numpyro_models.inference.settings import Settings


@dataclass(frozen=True)
class Target:
    """A kernel, its arguments, and what to keep of each draw.

    Attributes:
        kernel: Any NumPyro `MCMCKernel` that advances one chain.
        args: Positional arguments of the NumPyro program.
        kwargs: Keyword arguments of the NumPyro program.
        observe: `(key, sites) -> variables`, compiled and run on each kept draw: the place to
            change units, drop sites, or draw what was integrated out. By default, the sites.
        streamed: Variables too big to keep, which go into running means and variances.
        streamed_covariance: Likewise, with the covariances along their first axis as well.
        dims: Names of each variable's axes.
        coords: Labels along each axis.
        minor: Variables with many elements, among which some pass a strict limit by chance.
            They get looser limits on R-hat and ESS.
        unchecked: Variables left out of the summary and the warnings, such as cluster labels.
        defaults: The run that is long enough for ordinary data. A fit that goes on until it has
            converged takes its chains, warm-up and thinning, and at most four times its draws.
        init_params: `key -> start` in the kernel's own terms, where its default will not do.
        split: The devices that share each chain, if it is too big or slow for one.
        approximation: The name of the method, if the draws are not from the posterior itself.
            They are then independent, and the kernel reports each one's importance `log_weight`.
        sizes: The true length of each of `dims` that the sampler pads. Draws are cut to it.
        init_strategy: Where an approximation of the program begins its search.
        report_bytes: The memory that its results take to compute, beyond a usual report's.
    """

    kernel: MCMCKernel
    args: tuple = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    observe: Callable[[jax.Array, Sites], Sites] | None = None
    streamed: Sequence[str] = ()
    streamed_covariance: Sequence[str] = ()
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    minor: Sequence[str] = ()
    unchecked: Sequence[str] = ()
    defaults: Settings = field(default_factory=Settings)
    init_params: Callable[[jax.Array], Any] | None = None
    split: Split | None = None
    approximation: str | None = None
    sizes: Mapping[str, int] = field(default_factory=dict)
    init_strategy: Callable = init_to_feasible
    report_bytes: int = 0
