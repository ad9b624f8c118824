"""What is to be sampled, and its description in `run.json`."""

import dataclasses
import platform
from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any

from numpyro_models.inference import devices
from numpyro_models.inference.results.diagnostics import ESS
from numpyro_models.inference.running.approximate import approximate
from numpyro_models.inference.running.stopping import Stopping, asked_for
from numpyro_models.inference.settings import SETTINGS, RunOptions, Settings
from numpyro_models.inference.spec import ModelSpec
from numpyro_models.inference.target import Target
from numpyro_models.io import run_folder
from numpyro_models.io.provenance import Provenance
from numpyro_models.options import keywords_for
from numpyro_models.version import __version__


@dataclasses.dataclass(frozen=True)
class Problem:
    """One of our models with its data, or a user's own target."""

    build: Callable[[], Target]
    x64: bool
    spec: ModelSpec | None = None
    data: Any = None
    priors: Any = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, spec: ModelSpec, data: Any, priors: Any, options: Mapping[str, Any]) -> "Problem":
        """One of our models on its data, with the options of its `target` checked and completed."""
        priors = spec.check_inputs(data, priors)
        options = spec.stored_options(options)
        sampler = options.get("sampler", spec.samplers[0])

        def build() -> Target:
            if sampler in spec.samplers:
                return spec.target(data, priors, **options)
            return approximate(spec.target(data, priors, **{**options, "sampler": "nuts"}), sampler)

        return cls(build, spec.x64, spec, data, priors, options)

    @classmethod
    def from_keywords(
        cls, spec: ModelSpec, data: Any, priors: Any = None, **keywords: Any
    ) -> tuple["Problem", RunOptions]:
        """The problem that the arguments of a model's `fit` pose, and how it is to be run."""
        spec.check_inputs(data, priors)
        run: Any = keywords_for(RunOptions, keywords)
        revisions = keywords_for(spec.revise, keywords) if spec.revise else {}
        if spec.revise and any(value is not None for value in revisions.values()):
            data = spec.revise(data, **revisions)
        options = {name: value for name, value in keywords.items() if name not in run | revisions}
        return cls.of(spec, data, priors, options), run

    def device(self, asked: str, earlier: str | None = None) -> tuple[str, str | None]:
        """The kind of device to run on, and a sentence on the choice where there was one to make.

        Args:
            asked: 'auto', 'cpu' or 'gpu'.
            earlier: The kind that a resumed run began on.
        """
        if asked != "auto" or not devices.has_gpu():
            return asked, None
        if earlier in ("cpu", "gpu"):
            return earlier, None
        is_small = self.spec and self.spec.suits_gpu and not self.spec.suits_gpu(self.data)
        if is_small and self.options.get("shards", 1) == 1 and devices.has_cpu():
            return "cpu", (
                "This fit runs on the CPU, as its steps are too small to fill the GPU. To use "
                "that anyway, give --device gpu."
            )
        return "gpu", "This fit runs on the GPU. To use the CPU, give --device cpu."

    def settle(self, run: RunOptions) -> tuple[Target, Settings]:
        """The target, and its default settings with those that `run` gives."""
        given: dict[str, Any] = {k: v for k, v in run.items() if k in SETTINGS and v is not None}
        Settings(**given)  # refuse before the work of building
        asked_for(run)
        target = self.build()
        return target, dataclasses.replace(target.defaults, **given)

    def stopping(self, run: RunOptions, target: Target, settings: Settings) -> Stopping:
        """When a new run is to end. A model's does so on converging, unless it is given `draws`.

        A user's own target keeps the length of its `defaults`, unless it is given `ess`.
        """
        if target.approximation:  # its draws are independent, and have nothing to converge to
            run = {**run, "draws": settings.draws}
        elif self.spec and run.get("ess") is None:
            run = {**run, "ess": ESS}
        return Stopping(settings.draws).revised(run, settings, target.defaults)

    def describe(self, target: Target, settings: Settings, stopping: Stopping) -> dict[str, Any]:
        """What `run.json` says of the run before it has sampled."""
        provenance = self.data.provenance if self.spec else Provenance()
        packages = ("numpyro", "jax", "jaxlib", "arviz", "numpy", "scipy")
        return {
            "format_version": run_folder.FORMAT_VERSION,
            "model": self.spec.name if self.spec else run_folder.CUSTOM,
            "approximation": target.approximation,
            "options": {**vars(settings), **self.options},
            "stopping": dataclasses.asdict(stopping),
            "priors": dataclasses.asdict(self.priors) if self.spec else {},
            "seed": settings.seed,
            "x64": self.x64,
            "versions": {"numpyro-models": __version__, "python": platform.python_version()}
            | {package: version(package) for package in packages},
            "input_checksums": dict(provenance.checksums),
            "notes": list(provenance.notes),
            "outputs": list(self.spec.outputs) if self.spec else [],
            "streamed": [*target.streamed, *target.streamed_covariance],
            "minor": list(target.minor),
            "unchecked": list(target.unchecked),
        }
