"""A simulated visit with a known hotspot, and earlier ones that may disagree with it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.inference import simulation
from numpyro_models.tms.borrowing.loading import load
from numpyro_models.tms.phantom import CENTRE, WIDTH, Truth

_INTENSITY_EFFECT = 0.05


@dataclass(frozen=True, eq=False)
class Simulation(simulation.Simulation):
    """`table` and `truth` are the current visit's, and `history` has a table per earlier one."""

    history: list[pd.DataFrame]


def simulate(
    *,
    pulses: int = 60,
    history_pulses: int = 200,
    histories: int = 1,
    drift: float = 0.0,
    noise_sd: float = 0.5,
    seed: int = 0,
    **options: Any,
) -> Simulation:
    """Simulate pulses scattered over a 54 mm square, which each earlier visit had 10 mm aside.

    Every table has the covariate `tilt`. The current one also has `intensity`, in per cent of the
    motor threshold, each of which adds 0.05 to the log amplitude.

    Args:
        pulses: At the current visit.
        history_pulses: At each earlier one.
        histories: The number of earlier visits.
        drift: How many millimetres the hotspot has moved since them.
        noise_sd: Of the log amplitude.
        seed: Of the simulation.
        options: Those of `load`.
    """
    if min(pulses, history_pulses) < 3 or histories < 0 or not noise_sd > 0:
        raise InputError("Simulate with 3 pulses or more, histories >= 0 and noise_sd > 0.")
    rng = np.random.default_rng(seed)
    truth = Truth(CENTRE + rng.uniform(-8, 8, 2), noise_sd, -0.04)

    def visit(count: int, aside: Any, moved: Any, intensity: Any) -> pd.DataFrame:
        points = CENTRE + aside + WIDTH * rng.uniform(-0.5, 0.5, (count, 2))
        tilt = rng.normal(0, 3, count).round(1)
        mean = truth.surface(points + moved) + truth.tilt_effect * tilt
        mep = np.exp(rng.normal(mean + _INTENSITY_EFFECT * (intensity - 110), noise_sd))
        return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "tilt": tilt, "mep": mep}).round(
            2
        )

    intensity = rng.integers(105, 116, pulses)
    table, history = visit(pulses, 0, 0, intensity).assign(intensity=intensity), []
    for angle in rng.uniform(0, 2 * np.pi, histories):
        direction = np.array([np.cos(angle), np.sin(angle)])
        history.append(visit(history_pulses, 10 * direction, -drift * direction, 110))
    return Simulation(load(table, history=history, **options), truth, table, history)


def write_example(folder: Path, seed: int) -> dict[str, Any]:
    made = simulate(seed=seed)
    current, earlier = folder / "current.csv", folder / "earlier.csv"
    made.table.to_csv(current, index=False)
    made.history[0].to_csv(earlier, index=False)
    flags = {"history": [earlier], "formula": "tilt + intensity", "current_only": ["intensity"]}
    return {"table": current, **flags}
