"""What every model's `simulate` returns."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data.

    Attributes:
        data: The model's `Data`.
        truth: What made them; see the model's `simulate`.
        table: What `load` would read.
    """

    data: Any
    truth: Any
    table: pd.DataFrame
