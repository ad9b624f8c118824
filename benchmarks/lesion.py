"""Speed, memory and mixing of the lesion model.

    python -m benchmarks.lesion [NAME ...] [--cohort TABLE] [--data DIR]

`--cohort` is a table of about 250 subjects for the formula below, and `--data` the folder that
holds ms_lesions/ with its 2 mm mask and white-matter map. Simulated data stand in for either.
"""

import argparse
import pickle
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import efficiency, in_new_process, peak_gb, show
from numpyro_models import lesion, resume
from numpyro_models.inference import Fit
from numpyro_models.inference.running.compiled import Program
from numpyro_models.io import store
from numpyro_models.lesion.sampler import auto

FORMULA = "0 + subtype + age + sex + duration + edss + pasat"
THIN = 3 * auto.PERIOD


def baseline() -> Callable[[], Any]:
    """The unit of time: the paper's 250 x 274,596 latent normals, drawn in the obvious way."""
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(250), rng.normal(0, 0.1, (250, 9))]
    coefficients = rng.normal(-3 * np.eye(10)[0], 0.3, (274_596, 10))
    arrays = jax.device_put((design, coefficients, rng.random((274_596, 250), "f") < 0.005))

    @jax.jit
    def draw(design: jax.Array, coefficients: jax.Array, lesions: jax.Array) -> jax.Array:
        mean = coefficients @ design.T
        bounds = jnp.where(lesions, -mean, -np.inf), jnp.where(lesions, np.inf, -mean)
        return (mean + jax.random.truncated_normal(jax.random.key(0), *bounds)) @ design

    return lambda: draw(*arrays)


def real_options(folder: Path) -> dict[str, Any]:
    names = {"mask": "mask_2mm.nii.gz", "spatial_covariate": "white_matter_2mm.nii.gz"}
    return {option: folder / "ms_lesions" / name for option, name in names.items()}


def paper_size(args: argparse.Namespace) -> lesion.Data:
    if args.cohort:
        return lesion.load(args.cohort, FORMULA, **(real_options(args.data) if args.data else {}))
    return simulated(voxel_size=1.9)


def simulated(voxel_size: float) -> lesion.Data:
    """250 subjects, and 10 terms of which 6 are noise."""
    data, rng = lesion.simulate(250, voxel_size=voxel_size).data, np.random.default_rng(0)
    frame = data.design.frame.assign(**{f"noise{i}": rng.normal(size=250) for i in range(6)})
    formula = " + ".join(["0", *frame.columns])
    return replace(data, design=replace(data.design, formula=formula, frame=frame))


def iterations(data: lesion.Data, sampler: str) -> Callable[[], Any]:
    """`THIN` iterations of one chain and a kept draw, through the runner's own loop."""
    options = {"sampler": sampler, "contrast": (), "group_likelihoods": False}
    program = Program(lesion.SPEC.target(data, lesion.Priors(), **options), 0)
    key, device = jax.random.PRNGKey(0), jax.devices()[0]
    carry = [program.start(key, device), jax.device_put(program.no_sums(), device)]

    def advance() -> Any:
        carry[:] = program.advance.on(device)(*carry, key, *np.int32([1, 1, THIN]))[:2]
        return carry

    return advance


def in_turn(calls: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Median seconds of calls that take turns, so that a busy spell slows them alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            started = time.perf_counter()
            jax.block_until_ready(call())
            times[name].append(time.perf_counter() - started)
    return {name: float(np.median(seconds[1:])) for name, seconds in times.items()}


def peaks(path: Path, sampler: str) -> list[float]:
    """Peak memory half-way through a run's sampling, at its end, and with all files written."""
    warnings.simplefilter("ignore")
    found: dict[int, float] = {}
    with TemporaryDirectory() as folder:
        lesion.fit(
            store.load(path, lesion.Data),
            sampler=sampler,
            warmup=2,
            draws=8,
            thin=4,
            out=folder,
            progress=lambda share: found.update({1 + (share > 0.5): peak_gb()}),
        )
    return [found[1], found[2], peak_gb()]


def sweep(args: argparse.Namespace, path: Path) -> None:
    data = store.load(path, lesion.Data)
    times = in_turn({"baseline": baseline()} | {s: iterations(data, s) for s in ("gibbs", "auto")})
    unit = times.pop("baseline")
    for sampler, seconds in times.items():
        show(
            "sweep",
            sampler=sampler,
            seconds=seconds / THIN,
            baseline=unit,
            ratio=seconds / THIN / unit,
        )


def memory(args: argparse.Namespace, path: Path) -> None:
    for sampler in ("gibbs", "auto"):
        show("memory", sampler=sampler, peak_gb=in_new_process(peaks, path, sampler))


def scaling(args: argparse.Namespace, path: Path) -> None:
    data = store.load(path, lesion.Data)
    left = data.coordinates[:, 0] < np.median(data.coordinates[:, 0])
    halves = {
        "voxels": data.at_voxels(left).checked(),
        "subjects": data.of_subjects(np.arange(len(data.groups)) % 2 == 0),
    }
    times = in_turn({n: iterations(d, "gibbs") for n, d in (halves | {"whole": data}).items()}, 3)
    for name, half in halves.items():
        size = half.lesions.size / data.lesions.size
        show("scaling", halved=name, size=size, time=times[name] / times["whole"])


def global_rows(fit: Fit) -> Any:
    names = [
        f"{v}[{t}]"
        for term in fit.data.terms
        for v, t in [("alpha", term), ("cov", f"{term}, {term}")]
    ]
    return fit.summary.loc[[*names, "gamma"]]


def mixing(args: argparse.Namespace) -> None:
    """ESS per second on the slowest of Sigma's diagonal, gamma and alpha, in 1,000 draws."""
    data = lesion.simulate(27, voxel_size=4).data
    if args.data:
        table = args.data / "ms_lesions" / "subjects.csv"
        data = lesion.load(table, "age + sex + edss", voxel_size=4, **real_options(args.data))
    rates = {}
    for sampler in ("auto", "gibbs"):
        fit = lesion.fit(data, sampler=sampler, draws=1000, progress=False)
        rows, figures = global_rows(fit), efficiency(fit, fit.posterior)
        rates[sampler] = rows["ess_bulk"].min() / figures["seconds"]
        slowest = {rows["ess_bulk"].idxmin(): rows["ess_bulk"].min()}
        show("mixing", sampler=sampler, slowest=slowest, of_all=figures, warnings=len(fit.warnings))
    show("mixing", ess_per_second=rates, ratio=rates["auto"] / rates["gibbs"])


def converge(args: argparse.Namespace, path: Path) -> None:
    """Add draws until the watched voxels reach R-hat 1.01, and the global parameters 1.05."""
    started, folder = time.perf_counter(), args.out or path.with_name("run")
    fit = lesion.fit(
        store.load(path, lesion.Data), draws=2 * args.step, thin=4, out=folder, progress=False
    )
    while True:
        r_hat = fit.summary["r_hat"].groupby(lambda name: name.partition("[")[0]).max()
        minutes = (time.perf_counter() - started) / 60
        show(
            "converge",
            minutes=minutes,
            draws=fit.options["draws"],
            r_hat=dict(r_hat),
            **fit.info["seconds"],
        )
        if r_hat["beta_watch"] < 1.01 and r_hat[["alpha", "gamma", "cov"]].max() < 1.05:
            return
        draws = fit.options["draws"] + args.step
        del fit
        fit = resume(folder, draws=draws, progress=False)


def fine_run(path: Path, sampler: str) -> dict[str, Any]:
    """One chain for a few sweeps, from the loaded data to a run folder with maps and report."""
    warnings.simplefilter("ignore")
    started, sampling = time.perf_counter(), []
    with TemporaryDirectory() as folder:
        fit = lesion.fit(
            store.load(path, lesion.Data),
            sampler=sampler,
            chains=1,
            warmup=4,
            draws=2,
            thin=4,
            out=folder,
            progress=lambda share: sampling.append(peak_gb()),
        )
    seconds = fit.info["seconds"]
    return {
        "seconds_per_iteration": seconds["sampling"] / 8,
        "seconds": seconds | {"all": time.perf_counter() - started},
        "peak_gb": {"sampling": sampling[-1], "all": peak_gb()},
        "estimated_gb": fit.info["estimated_bytes"] / 1e9,
    }


def fine(args: argparse.Namespace) -> None:
    """A simulated cohort at 1 mm."""
    with TemporaryDirectory() as folder:
        store.save(path := Path(folder, "cohort.npz"), data := simulated(1.0), compress=False)
        show("fine", data=repr(data))
        del data
        for sampler in ("auto", "gibbs"):
            show("fine", sampler=sampler, **in_new_process(fine_run, path, sampler))


def permutation_run(path: Path) -> dict[str, Any]:
    data, started = store.load(path, lesion.Data), time.perf_counter()
    test = lesion.permutation_test(data, "age", permutations=1000)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "peak_gb": peak_gb(), "voxels_tested": int(test.tested.sum())}


def robust_run(path: Path, draws: Path) -> dict[str, Any]:
    """The robust maps of every term, from a stored fit."""
    data = store.load(path, lesion.Data)
    fit = replace(pickle.loads(draws.read_bytes()), data=data)
    started = time.perf_counter()
    effects = [lesion.effect(fit, term) for term in fit.data.terms]
    ratio = np.median([effect.robust_sd / effect.sd for effect in effects])
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "peak_gb": peak_gb(), "robust_over_posterior_sd": ratio}


def findings(args: argparse.Namespace, path: Path) -> None:
    """One term's permutation test, and all robust maps after a short fit, each in a new process."""
    show("findings", permutations=1000, **in_new_process(permutation_run, path))
    data = store.load(path, lesion.Data)
    fit = lesion.fit(data, chains=1, warmup=80, draws=15, thin=4, progress=False)
    stored = path.with_name("fit.pickle")
    stored.write_bytes(pickle.dumps(replace(fit, spec=None, data=None)))
    show("findings", robust_terms=len(data.terms), **in_new_process(robust_run, path, stored))


def firth(args: argparse.Namespace, path: Path) -> None:
    data, started = store.load(path, lesion.Data), time.perf_counter()
    converged = lesion.firth(data).converged
    show("firth", seconds=time.perf_counter() - started, not_converged=np.sum(~converged))


def main() -> None:
    large = {run.__name__: run for run in (sweep, memory, scaling, findings, firth, converge)}
    others = {"mixing": mixing, "fine": fine}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=["sweep", "memory"], help=" ".join([*large, *others])
    )
    parser.add_argument("--cohort", type=Path)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--step", type=int, default=200, help="draws between checks of converge")
    parser.add_argument("--out", type=Path, help="where to keep the run of converge")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    with TemporaryDirectory() as folder:
        path = Path(folder, "cohort.npz")
        if large.keys() & set(args.names):
            store.save(path, data := paper_size(args))
            show(
                "cohort",
                data=repr(data),
                from_files=bool(args.cohort),
                device=jax.default_backend(),
            )
            del data
        for name in args.names:
            others[name](args) if name in others else large[name](args, path)


if __name__ == "__main__":
    main()
