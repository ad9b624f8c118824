"""The two-block kernel, and the ridge and the rescaling that it rests on."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from numpyro_models.inference import Target, sample
from numpyro_models.inference.kernels.blocks import two_block_kernel
from numpyro_models.inference.kernels.ridge import trace_ridge
from numpyro_models.inference.kernels.scaling import Scaling
from tests.support.statistics import assert_same_distribution

SHAPE = 3.0


def curved(centre=None):
    """A skewed rate, a site that follows it along a curve, and a funnel around their summary."""
    rate = numpyro.sample("rate", dist.Gamma(SHAPE, 2))
    follower = numpyro.sample("follower", dist.Normal(rate, 0.4))
    if centre is None:
        centre = numpyro.deterministic("centre", jnp.sin(follower) + rate / 2)
    scale = numpyro.sample("cheap_scale", dist.InverseGamma(8, 4))
    numpyro.sample("cheap_value", dist.Normal(centre, scale))


@pytest.mark.parametrize(
    "slow",
    [
        pytest.param("rate", marks=pytest.mark.thorough),
        pytest.param(None, marks=pytest.mark.validate),
    ],
)
@pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning")
def test_two_blocks_sample_a_curved_and_skewed_posterior(slow, x64):
    kernel = two_block_kernel(curved, "centre", lambda name: name.startswith("cheap"), slow)
    fit = sample(Target(kernel), chains=2, warmup=150, draws=15_000, progress=False)
    random, shape = np.random.default_rng(0), (2, 15_000)
    rate, scale = random.gamma(SHAPE, 1 / 2, shape), 4 / random.gamma(8, size=shape)
    follower = random.normal(rate, 0.4)
    centre = np.sin(follower) + rate / 2
    exact = {"rate": rate, "follower": follower, "centre": centre, "cheap_scale": scale}
    exact["cheap_value"] = random.normal(centre, scale)

    def with_residuals(draws):
        """These show a wrong dependence between the sites, where each alone may look right."""
        return {name: draws[name] for name in exact} | {
            "within": draws["follower"] - draws["rate"],
            "between": (draws["cheap_value"] - draws["centre"]) / draws["cheap_scale"],
        }

    assert_same_distribution(with_residuals(exact), with_residuals(fit.posterior), least_ess=2000)


def banana(x):
    """The energy where x[1] is the log of a gamma variable, and the others follow it."""
    apart = (x[0] - x[1] ** 2 / 2) / 0.3, x[2] + x[1]
    return jnp.exp(x[1]) - SHAPE * x[1] + (apart[0] ** 2 + apart[1] ** 2) / 2


@pytest.fixture(scope="module")
def traced():
    mode = np.log(SHAPE) * np.array([np.log(SHAPE) / 2, 1, -1])
    with jax.enable_x64(True):
        factor = np.linalg.cholesky(np.linalg.inv(jax.jit(jax.hessian(banana))(mode)))
        return trace_ridge(jax.jit(jax.value_and_grad(banana)), mode, factor, 1)[0]


def test_the_ridges_jacobian_and_gradient_are_those_of_its_map(traced, x64):
    def position(new):
        return traced.position(new)[0]

    def energy(new):
        return banana(position(new)) - jnp.linalg.slogdet(jax.jacfwd(position)(new))[1]

    @jax.jit
    @jax.vmap
    def both(new):
        ours = traced.pull_back(new, *jax.value_and_grad(banana)(position(new)))
        return ours, jax.value_and_grad(energy)(new)

    points = np.random.default_rng(0).normal(size=(60, 3))
    points[:, 1] = np.linspace(-5, 5, 60)  # every piece, and beyond both ends
    for ours, reference in zip(*both(points), strict=True):
        np.testing.assert_allclose(ours, reference, rtol=1e-9, atol=1e-9)


def test_the_ridge_is_a_smooth_path_through_the_modes_at_normal_scores(traced, x64):
    scores = np.linspace(-5, 5, 10_001)
    path, log_slope = map(np.asarray, jax.vmap(traced.position)(np.outer(scores, [0, 1, 0])))
    rises = np.diff(path[:, 1]) / np.diff(scores)
    np.testing.assert_allclose(rises, np.exp((log_slope[1:] + log_slope[:-1]) / 2), rtol=1e-3)
    first, slow, last = path[abs(scores) < 2.5].T
    own = special.ndtri(stats.gamma.cdf(np.exp(slow), SHAPE))
    np.testing.assert_allclose(own, scores[abs(scores) < 2.5], atol=0.1)
    np.testing.assert_allclose([first, last], [slow**2 / 2, -slow], atol=0.1)


def test_loose_coordinates_stay_at_the_mode_and_the_path_reaches_further(traced, x64):
    mode = np.log(SHAPE) * np.array([np.log(SHAPE) / 2, 1, -1])
    factor = np.linalg.cholesky(np.linalg.inv(jax.hessian(banana)(mode)))
    loose = trace_ridge(jax.jit(jax.value_and_grad(banana)), mode, factor, 1, np.array([2]))[0]
    ends = np.outer([-1.5, 1.5], [0, 1, 0])
    first, slow, last = np.asarray(jax.vmap(loose.position)(ends)[0]).T
    np.testing.assert_allclose(last, mode[2])
    np.testing.assert_allclose(first, slow**2 / 2, atol=0.1)
    assert np.ptp(slow) > 1.2 * np.ptp(jax.vmap(traced.position)(ends)[0][:, 1])


def test_a_ridge_that_cannot_be_followed_is_given_up():
    def walled(x):
        return (x @ x / 2 if x[0] < 0.5 else np.nan), x

    assert trace_ridge(walled, np.zeros(2), np.eye(2), 0) is None


def test_the_scaling_finds_a_normal_and_never_moves_the_chain(x64):
    mean, sd = np.array([2.0, -1.0, 0.0]), np.array([0.2, 1.0, 5.0])
    scaling, after = Scaling.start(jnp.zeros(3)), jax.jit(Scaling.after)
    frame = jax.jit(lambda scaling: jnp.stack([scaling.centre, scaling.scale]))
    centre, scale = np.asarray(frame(scaling))
    for x in np.random.default_rng(0).normal(mean, sd, (600, 3)):
        gradient = (x - mean) / sd**2
        scaling, z, slope = after(scaling, (x - centre) / scale, gradient * scale)
        centre, scale = np.asarray(frame(scaling))
        found = centre + scale * np.asarray(z), np.asarray(slope) / scale
        np.testing.assert_allclose(found, [x, gradient], atol=1e-9)
    np.testing.assert_allclose([centre, scale], [mean, sd], atol=1e-3)
