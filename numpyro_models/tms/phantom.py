"""The known motor map that simulated pulses are drawn from."""

from dataclasses import dataclass

import numpy as np

CENTRE, WIDTH = np.array([-40.0, -12.0]), 54.0  # of the stimulated square, in millimetres
_QUIET, _PEAK = 12.0, 900.0  # microvolts


@dataclass(frozen=True, eq=False)
class Truth:
    """The log amplitude is `surface` + `tilt_effect` * tilt + Normal(0, `noise_sd`)."""

    hotspot: np.ndarray
    noise_sd: float
    tilt_effect: float

    def surface(self, points: np.ndarray) -> np.ndarray:
        """A ridge that runs obliquely, as the central sulcus does."""
        along, across = np.array([[0.8, 0.6], [-0.6, 0.8]]) @ np.transpose(points - self.hotspot)
        bump = np.exp(-((along / 17) ** 2 + (across / 11) ** 2) / 2)
        return np.log(_QUIET) + np.log(_PEAK / _QUIET) * bump
