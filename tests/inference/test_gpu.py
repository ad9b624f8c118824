"""What the runner does with a GPU. There is none here: a CPU stands in, with a card's answers."""

import json
import re
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, PartitionSpec
from numpyro import handlers

from numpyro_models import InputError, InputWarning, lesion, load_fit, registry, resume
from numpyro_models.inference import Settings, devices, hoisting, sample
from numpyro_models.inference.running import checkpoint, footprint, runner
from numpyro_models.inference.running.compiled import Program
from numpyro_models.inference.running.problem import Problem
from numpyro_models.lesion.sampler import board, kernels
from numpyro_models.lesion.sampler.rule import find_rule
from tests.support.lesions import PROPER, cohort, two_pieces
from tests.support.toy import assert_same_run, toy

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_models.ConvergenceWarning")
STORED = Path(__file__).parents[1] / "stored/format-2"
RUN = {"chains": 1, "warmup": 5, "draws": 10, "progress": False}
GB = 2**30


@contextmanager
def card_of(memory):
    """Lay out lesion data as for a card with this many bytes, or with None as for a CPU."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "gpu_memory", lambda: memory)
        yield


@pytest.fixture
def narrow_blocks(monkeypatch):
    monkeypatch.setattr(board, "BLOCK_OUTCOMES", 1)
    monkeypatch.setattr(board, "CONDENSED_WIDTH", 64)


def five_blocks(subjects=16):
    maps, table, mask, _ = cohort(subjects, shape=(10, 11, 10))
    return lesion.Data.from_arrays(maps, table, formula="age", mask=mask)


ONE_BLOCK = board.GPU_BYTES_PER_OUTCOME * 256 * 64  # the memory for one of those five


@pytest.mark.usefixtures("narrow_blocks")
@pytest.mark.parametrize(
    ("memory", "rounds"), [(None, 5), (1000, 5), (2 * ONE_BLOCK, 2), (40 * GB, 1)]
)
def test_a_card_takes_as_many_blocks_at_once_as_its_memory_allows(memory, rounds):
    with card_of(memory):
        laid = board.Board.of(five_blocks())

    def by_block():
        return laid.map_colour(jnp.sum, 1, laid.degree)

    in_turn = re.findall(r"length=(\d+)", str(jax.make_jaxpr(by_block)())) or ["1"]
    assert laid.filled == 5 and in_turn == [str(rounds)]
    np.testing.assert_array_equal(jax.jit(by_block)(), np.asarray(laid.degree)[1].sum((1, 2)))
    assert jax.jit(lambda: laid.sum_blocks(jnp.sum, laid.degree))() == laid.data.graph.degree.sum()


@pytest.mark.parametrize(
    ("stats", "memory"), [({"bytes_limit": 30 * GB}, 30 * GB), (None, devices.SMALL_GPU_BYTES)]
)
def test_a_card_is_never_taken_for_a_cpu(stats, memory, monkeypatch):
    with devices.on_cpu():
        assert devices.gpu_memory() is None
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(jnp, "zeros", lambda shape: SimpleNamespace(devices=lambda: [card]))
    assert devices.gpu_memory() == memory


@pytest.mark.thorough
@pytest.mark.usefixtures("narrow_blocks")
def test_a_lesion_chain_goes_from_a_cpu_to_a_card_and_back(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "write_results", lambda folder, fit: None)
    run = {"sampler": "gibbs", "chains": 1, "warmup": 0, "thin": 1, "progress": False}
    unbroken = lesion.fit(five_blocks(), draws=6, **run)
    lesion.fit(five_blocks(), draws=2, out=tmp_path, **run)
    with card_of(2 * ONE_BLOCK):
        resume(tmp_path, draws=4, progress=False)
    moved = resume(tmp_path, draws=6, progress=False)
    # Sums are taken in another order. Float32 has 7 digits, and a few sweeps may use up 3.
    for name in unbroken.posterior:
        expected = unbroken.draws(name)
        np.testing.assert_allclose(moved.draws(name), expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.thorough
@pytest.mark.usefixtures("narrow_blocks")
def test_a_condensed_chains_checkpoint_serves_on_a_card_which_sums_in_full():
    data = five_blocks(subjects=400)
    rule = find_rule(data)
    on_cpu = board.Board.of(data, rule=rule)
    with card_of(40 * GB):
        on_card = board.Board.of(data, rule=rule)
    assert (type(on_cpu.outcomes), type(on_card.outcomes)) == (board.Condensed, board.Whole)
    here, there = (kernels.auto_sampler(laid, lesion.Priors()) for laid in (on_cpu, on_card))
    key = jax.random.PRNGKey(0)
    state, fresh = (jax.jit(s.init, static_argnums=1)(key, 10) for s in (here, there))
    moved = checkpoint.unflatten(checkpoint.flatten(state), fresh)
    checkpoint.unflatten(checkpoint.flatten(fresh), state)
    np.testing.assert_array_equal(there.sites(moved)["beta"], here.sites(state)["beta"])
    # The first Metropolis step on the card compares its own likelihood with the saved one.
    saved, own = (np.asarray(s.likelihood[0]) for s in (moved, fresh))
    np.testing.assert_allclose(saved, own, atol=kernels.guard.BOUND, rtol=0)
    jax.eval_shape(there.step, key, moved)


@pytest.fixture
def has_gpu(monkeypatch):
    monkeypatch.setattr(devices, "has_gpu", lambda: True)


def problem_of(model, data=None, **options):
    return Problem(None, False, registry.model_package(model).SPEC, data, options=options)


def lesions(subjects, voxels):
    return SimpleNamespace(lesions=np.broadcast_to(False, (subjects, voxels)))


@pytest.mark.usefixtures("has_gpu")
@pytest.mark.parametrize("model", registry.MODELS)
def test_auto_keeps_a_small_fit_on_the_cpu_unless_it_began_on_the_card(model):
    problem = problem_of(model, load_fit(STORED / model).data)
    device, sentence = problem.device("auto")
    assert device == "cpu" and "--device gpu" in sentence
    assert problem.device("gpu") == problem.device("auto", earlier="gpu") == ("gpu", None)


@pytest.mark.usefixtures("has_gpu")
def test_auto_takes_the_card_for_a_large_cohort_for_shards_and_for_a_users_own_model(monkeypatch):
    large, small = problem_of("lesion", lesions(250, 270_000)), lesions(10, 1000)
    for problem in (large, problem_of("lesion", small, shards=2), Problem(toy, False)):
        device, sentence = problem.device("auto")
        assert device == "gpu" and "runs on the GPU" in sentence
    assert large.device("auto", earlier="cpu") == large.device("cpu", "gpu") == ("cpu", None)

    def cuda_only(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", cuda_only)
    with devices.on_cpu():
        assert problem_of("lesion", small).device("auto")[0] == "gpu"


@pytest.mark.usefixtures("has_gpu")
def test_the_choice_is_said_and_recorded_and_the_results_leave_the_card_alone(
    tmp_path, monkeypatch
):
    seen = []
    spec = replace(
        lesion.SPEC,
        target=lambda data, priors, sampler="auto": toy(),
        observations=None,
        concerns=None,
        summary_columns=None,
        records=lambda fit: seen.append(jax.config.jax_default_device) or {},
    )
    with pytest.warns(InputWarning, match="This fit runs on the CPU"):
        fit = runner.fit_model(spec, two_pieces(), None, RUN)
    assert fit.info["device"] == "cpu" and "runs on the CPU" in fit.info["notes"][-1]
    assert seen == jax.devices("cpu")[:1]


def test_a_change_of_device_or_version_is_recorded_before_a_resumed_run_can_be_cut_short(tmp_path):
    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sample(toy(), out=tmp_path, **RUN | {"progress": interrupt})
    info = json.loads((tmp_path / "run.json").read_text())
    info |= {"device": "gpu", "versions": info["versions"] | {"jax": "0.9.0"}}
    (tmp_path / "run.json").write_text(json.dumps(info))
    change = "jax was 0.9.0, the device was gpu"
    with pytest.warns(InputWarning, match=change), pytest.raises(KeyboardInterrupt):
        resume(tmp_path, target=toy(), device="cpu", progress=interrupt)
    info = json.loads((tmp_path / "run.json").read_text())
    assert info["device"] == "cpu" and change in info["notes"][0]
    assert resume(tmp_path, target=toy(), progress=False).info["notes"] == info["notes"]


@pytest.fixture
def one_card(monkeypatch):
    """Chains that take turns on one device and need 1 GB each. Returns a setter of its memory."""
    in_turn = devices.Placement(jax.devices()[:1], 1)
    monkeypatch.setattr(devices.Placement, "choose", lambda *_: in_turn)
    monkeypatch.setattr(hoisting.Hoisted, "workspace", lambda *_: GB)
    monkeypatch.setattr(footprint, "cores", lambda: 8)
    monkeypatch.setenv("NUMPYRO_MODELS_MEMORY_MB", "100000")
    return lambda size: monkeypatch.setattr(footprint, "memory_of", lambda device: size)


def test_chains_share_a_card_as_far_as_its_memory_allows_with_the_same_draws(one_card):
    fits = []
    for memory in (1.1, 3, 40):
        one_card(memory * GB)
        fits.append(sample(toy(), **RUN | {"chains": 4}))
        assert_same_run(fits[-1], fits[0])
    assert [fit.info["chains_at_once"] for fit in fits] == [1, 2, 4]
    assert [fit.info["chain_method"] for fit in fits] == ["sequential", "threads", "threads"]


def test_a_card_needs_room_for_the_workspace_and_the_state_of_every_chain(one_card):
    program = Program(toy(), 5)
    state = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(program.advance.like[:2]))
    budget = footprint.Budget(program, Settings(chains=4), devices.Placement.choose(), False)
    one_card(GB + 5 * state)
    budget.require(10)
    one_card(GB + 3 * state)
    with pytest.raises(InputError, match="memory on each device"):
        budget.require(10)


def test_an_array_that_every_device_holds_is_not_divided_among_them():
    def spec(shape):
        return PartitionSpec(devices.AXIS) if len(shape) == 2 else PartitionSpec()

    split = devices.Split(AbstractMesh((4,), (devices.AXIS,)), spec)
    divided, whole = np.zeros((8, 100), np.float32), np.zeros(1000, np.float32)
    assert footprint.bytes_on_each([divided, whole], split) == divided.nbytes / 4 + whole.nbytes


def test_a_card_gets_programs_that_repeat_themselves_and_leave_products_to_cublas(monkeypatch):
    for_card, given = hoisting.compiler_options("gpu"), []
    assert for_card == {"xla_gpu_deterministic_ops": True, "xla_gpu_enable_triton_gemm": False}
    compile_ = jax.stages.Lowered.compile

    def recording(lowered, options):
        given.append(options)
        return compile_(lowered, options)  # XLA refuses an option that it does not know

    monkeypatch.setattr(jax.stages.Lowered, "compile", recording)
    monkeypatch.setattr(hoisting, "compiler_options", {jax.default_backend(): for_card}.get)
    sample(toy(), **RUN)
    assert given == [for_card] * 2  # to start a chain, and to advance it


def products(text):
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


def test_the_runners_products_are_not_rounded_to_tf32():
    square = np.ones((3, 3), np.float32)
    (product,) = products(hoisting.Hoisted(lambda x: x @ x, square).lower("cuda"))
    assert "HIGHEST" in product


def test_nor_is_the_lesion_programs_linear_predictor_under_numpyros_own_nuts_or_svi():
    data = two_pieces(subjects=13)

    def log_likelihood(beta):
        given = {"precision": jnp.eye(2), "level": beta[:2], "field": beta, "gamma": 0.0}
        site = handlers.trace(handlers.substitute(lesion.model, given)).get_trace(data, PROPER)
        return site["lesions"]["fn"].log_prob(site["lesions"]["value"])

    traced = jax.jit(jax.value_and_grad(log_likelihood)).trace(np.zeros((10, 2), np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    over_subjects = [line for line in products(text) if "13x" in line]
    assert len(over_subjects) == 2 and all("HIGHEST" in line for line in over_subjects)
