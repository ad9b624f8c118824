"""The result of a run, and its form on disk."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Generic

import numpy as np
import pandas as pd
import xarray as xr

from numpyro_models.errors import DAMAGED_FILE, InputError
from numpyro_models.inference.results import arviz_compat, checks, diagnostics, export
from numpyro_models.inference.results.moments import Moments
from numpyro_models.inference.spec import DataT, ModelSpec
from numpyro_models.io import run_folder, store
from numpyro_models.io.text import write_csv
from numpyro_models.report import html
from numpyro_models.report.diagnostics import closing_sections


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Generic[DataT]):
    """Posterior draws with all that is needed to analyse them.

    Attributes:
        posterior: Kept draws, with dims (chain, draw, ...).
        sample_stats: The sampler's own statistics, such as divergences.
        moments: Running moments of the variables that were too big to keep.
        info: The content of `run.json`.
        spec: The model, or None for a user's own.
        data: The model's `Data`.
        priors: The model's `Priors`.
    """

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    moments: dict[str, Moments] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    spec: ModelSpec[DataT] | None = None
    data: DataT = None  # type: ignore[assignment]  # only a user's own target has no data
    priors: Any = None

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        return (
            f"<Fit of {self.info['model']}: {sizes['chain']} x {sizes['draw']} draws of "
            f"{', '.join(map(str, self.posterior))}; warnings: {len(self.warnings)}>"
        )

    @cached_property
    def idata(self) -> Any:
        """The draws alone, in the installed ArviZ's own type. `to_arviz` adds the observations."""
        return arviz_compat.to_idata(self._groups)

    def to_arviz(self, *, draws: int | None = None, seed: int = 0) -> Any:
        """The draws with `observed_data`, `log_likelihood` and `posterior_predictive`.

        These are what ArviZ's `loo`, `compare` and predictive plots need. The attribute `left_out`
        of the log-likelihood says what one of its terms is.

        Args:
            draws: The most draws to give for each chain, evenly spaced. By default all, unless a
                group would then hold over 25 million values; a note says so.
            seed: The seed of the predictive draws.

        Returns:
            An `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x.
        """
        return arviz_compat.to_idata(export.groups(self, draws, seed))

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row per scalar: mean, sd, central 95% interval, ESS and R-hat."""
        table = diagnostics.summarise(
            self.posterior.drop_vars(self.info["unchecked"], errors="ignore")
        )
        if self.approximation:  # its draws are independent, however far they are from the truth
            table[["ess_bulk", "ess_tail", "r_hat"]] = np.nan
        if self.spec and self.spec.summary_columns:
            own = self.spec.summary_columns(self).reindex(table.index)
            table = pd.concat([table[["mean"]], own, table.drop(columns="mean")], axis=1)
        return table

    @property
    def approximation(self) -> str | None:
        """'svi' or 'laplace' if the draws are approximate."""
        return self.info.get("approximation")

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the result, in plain words. Empty if there is none."""
        return self.info["warnings"]

    @property
    def concerns(self) -> list[str]:
        """Those of the warnings that more draws would not cure, such as a plain misfit."""
        return self.info.get("concerns", [])

    @property
    def converged(self) -> bool:
        """Whether the chains passed every check of convergence."""
        return len(self.warnings) == len(self.concerns)

    @property
    def verdict(self) -> str:
        """One sentence on how the run ended."""
        if self.approximation:
            return "Finished. The result is approximate."
        return "Finished, with warnings." if self.warnings else "Finished and converged."

    @property
    def options(self) -> dict[str, Any]:
        """The run's settings and the model's own options."""
        return self.info["options"]

    def draws(self, name: str) -> np.ndarray:
        """One variable's draws, with all chains along the first axis."""
        values = self.posterior[name].to_numpy()
        return values.reshape(-1, *values.shape[2:])

    def picks(self, most: int) -> np.ndarray:
        """Up to `most` evenly spaced indices into `draws`."""
        total = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        return np.arange(min(most, total)) * total // min(most, total)

    def take(self, picks: np.ndarray) -> dict[str, np.ndarray]:
        """Every variable's `draws` at these indices."""
        return {str(name): self.draws(str(name))[picks] for name in self.posterior}

    def report(self) -> str:
        """A self-contained HTML page: the findings, then the diagnostics."""
        findings = [*self.spec.report(self), *checks.sections(self)] if self.spec else []
        closing = closing_sections(self.posterior, self.sample_stats, self.summary, self.info)
        title = self.spec.title if self.spec else "Posterior draws"
        title += " (approximate)" if self.approximation else ""
        return html.render(title, findings + closing, self.warnings, self.info["notes"])

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run folder that `load_fit` opens. It has no checkpoint to resume from.

        Args:
            folder: The folder to write.
            overwrite: Replace a run that is already there.
        """
        folder = Path(folder)
        with run_folder.locked(folder):
            run_folder.check_free(folder, self.info["outputs"], overwrite)
            run_folder.clear(folder)
            write_inputs(folder, self.info, self.data, self.priors)
            write_results(folder, self)

    @property
    def _groups(self) -> dict[str, xr.Dataset]:
        return {"posterior": self.posterior, "sample_stats": self.sample_stats}


def write_inputs(folder: Path, info: dict[str, Any], data: Any, priors: Any) -> None:
    """Begin a run folder. `run.json` appears last, so a folder that has it can be resumed."""
    try:
        with store.atomic(folder / run_folder.INFO) as partial:
            partial.write_text(store.to_json(info | {"finished": False}), encoding="utf-8")
            if data is not None:
                store.save(folder / run_folder.PRIORS, priors)
                store.save(folder / run_folder.DATA, data)
    except BaseException:
        for name in (run_folder.PRIORS, run_folder.DATA):
            (folder / name).unlink(missing_ok=True)
        raise


def write_draws(folder: Path, fit: Fit) -> None:
    """Write the draws and the moments, which with the inputs are all that `read_fit` needs."""
    with store.atomic(folder / run_folder.POSTERIOR) as partial:
        # By way of memory, since HDF5 crashes the process when it meets a full disk itself.
        partial.write_bytes(xr.DataTree.from_dict(fit._groups).to_netcdf(engine="h5netcdf"))
    if fit.moments:
        store.save(folder / run_folder.MOMENTS, fit.moments, compress=False)


def write_results(folder: Path, fit: Fit) -> None:
    """Write the draws, then the tables and the report, and only then mark the run as finished."""
    store.write_json(folder / run_folder.INFO, fit.info | {"finished": False})
    write_draws(folder, fit)
    write_csv(fit.summary, folder / run_folder.SUMMARY, index=True)
    if fit.spec and fit.spec.write_outputs:
        fit.spec.write_outputs(fit, folder)
    with store.atomic(folder / run_folder.REPORT) as partial:
        partial.write_text(fit.report(), encoding="utf-8")
    store.write_json(folder / run_folder.INFO, fit.info | {"finished": True})


def read_inputs(folder: Path, spec: ModelSpec) -> tuple[Any, Any]:
    """The data and the priors that a run folder holds."""
    data = _read(folder / run_folder.DATA, spec.data_type)
    return data, _read(folder / run_folder.PRIORS, spec.priors_type)


def read_fit(folder: Path, spec: ModelSpec | None) -> Fit:
    """The finished run in a folder. Without a `spec`, its data and priors are not read."""
    info = run_folder.read_info(folder)
    cure = f"`numpyro-models resume {folder}` completes it from the checkpoints."
    if not info["finished"]:
        raise InputError(f"The run in {folder} has not finished. {cure}")
    try:
        # Given a file that is already open, HDF5 takes no lock, which some file systems lack.
        with (
            (folder / run_folder.POSTERIOR).open("rb") as file,
            xr.open_datatree(file, engine="h5netcdf") as tree,
        ):
            posterior, stats = (tree[g].to_dataset().load() for g in ("posterior", "sample_stats"))
    except DAMAGED_FILE:
        raise InputError(f"{folder / run_folder.POSTERIOR} is missing or damaged. {cure}") from None
    moments = _read(folder / run_folder.MOMENTS, dict[str, Moments]) if info["streamed"] else {}
    if spec is None:
        return Fit(posterior, stats, moments, info)
    data, priors = read_inputs(folder, spec)
    info["options"] = spec.with_earlier_options(info["options"])
    return Fit(posterior, stats, moments, info, spec, data, priors)


def _read(path: Path, kind: Any) -> Any:
    try:
        return store.load(path, kind)
    except DAMAGED_FILE as error:
        raise InputError(f"{path} is missing or damaged. Restore it, or fit again.") from error
