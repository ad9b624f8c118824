"""The result of a comparison, as numbers, tables, words and files."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from numpyro_models.errors import InputError
from numpyro_models.io import run_folder, store
from numpyro_models.io.text import write_csv
from numpyro_models.report import html
from numpyro_models.tms.changes import report
from numpyro_models.tms.changes.estimates import Difference, Interval, Shift
from numpyro_models.tms.changes.maps import ChangeMap

OUTPUTS = ("change.json", "change.csv", "change_map.csv", run_folder.REPORT)


@dataclass(frozen=True, eq=False, repr=False)
class Change:
    """How the second map differs from the first, where both were stimulated.

    Print it to read the findings. Intervals hold 95%.

    Attributes:
        names: The two maps' run folders or input files.
        active: The amplitude that bounds both active areas, in µV.
        area: The difference in the active area, in mm².
        volume: The difference in the median amplitude's integral over that area, in µV·mm².
        shift: That of the centre of gravity, in mm. It is None if a map has no response.
        hotspot_shift: That of the highest median amplitude, in mm, or None likewise.
        overlap: Dice's coefficient of the two active areas, from 0 to 1.
        compared_area: The size of the region that is compared, in mm².
        increased_area: Where the response rose beyond noise, in mm².
        decreased_area: Where it fell beyond noise, in mm².
        map: The two responses and their ratio at each place.
        warnings: What may make the comparison mislead.
        notes: What was assumed.
    """

    names: tuple[str, str]
    active: float
    area: Difference
    volume: Difference
    shift: Shift | None
    hotspot_shift: Shift | None
    overlap: Interval
    compared_area: float
    increased_area: float
    decreased_area: float
    map: ChangeMap
    warnings: list[str]
    notes: list[str]

    def __repr__(self) -> str:
        return "\n".join(report.findings(self))

    def to_dict(self) -> dict[str, Any]:
        """The content of `change.json`. A shift that does not exist has None for its numbers."""
        no_shift = dict.fromkeys(Shift.__dataclass_fields__)
        return {
            "first": self.names[0],
            "second": self.names[1],
            "active": self.active,
            "area": asdict(self.area),
            "volume": asdict(self.volume),
            "shift": asdict(self.shift) if self.shift else no_shift,
            "hotspot_shift": asdict(self.hotspot_shift) if self.hotspot_shift else no_shift,
            "overlap": asdict(self.overlap),
            "compared_area": self.compared_area,
            "increased_area": self.increased_area,
            "decreased_area": self.decreased_area,
            "warnings": self.warnings,
            "notes": self.notes,
        }

    def table(self) -> pd.DataFrame:
        """A row per measure, with its `unit`, `mean`, `lower`, `upper` and `beyond_noise`.

        The rows of the area and the volume also have each map's own value, `first` and `second`.
        """
        units = {
            "area": "mm2",
            "volume": "uV mm2",
            "shift": "mm",
            "hotspot_shift": "mm",
            "overlap": "share",
        }
        content = self.to_dict()
        rows = []
        for measure, unit in units.items():
            row = {"measure": measure, "unit": unit}
            row |= {key: content[measure].get(key) for key in ("mean", "lower", "upper")}
            row["beyond_noise"] = content[measure].get("beyond_noise")
            if measure in ("area", "volume"):
                row |= {role: content[measure][role]["mean"] for role in ("first", "second")}
            rows.append(row)
        return pd.DataFrame(rows)

    def map_table(self) -> pd.DataFrame:
        """A row per point of the common grid, in the device's coordinates; see `ChangeMap`."""
        places = self.map
        device = places.region.plane.to_device(places.region.grid.points)
        return pd.DataFrame(device, columns=list("xyz"[: device.shape[1]])).assign(
            first=places.first,
            second=places.second,
            ratio=places.ratio,
            ratio_lower=places.ratio_lower,
            ratio_upper=places.ratio_upper,
            changed=places.changed,
        )

    def report(self) -> str:
        """A self-contained HTML page."""
        sections = report.sections(self)
        return html.render("Change between two TMS maps", sections, self.warnings, self.notes)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write `change.json`, `change.csv`, `change_map.csv` and `report.html` in `folder`."""
        folder = Path(folder)
        check_free(folder, overwrite)
        page = self.report()
        with run_folder.locked(folder):
            check_free(folder, overwrite)
            for name, table in zip(OUTPUTS[1:3], (self.table(), self.map_table()), strict=True):
                write_csv(table, folder / name)
            with store.atomic(folder / run_folder.REPORT) as partial:
                partial.write_text(page, encoding="utf-8")
            store.write_json(folder / OUTPUTS[0], self.to_dict())


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which a comparison would replace a run's report, or anything unasked."""
    if (folder / run_folder.INFO).exists():
        raise InputError(f"{folder} holds a run, whose report would be lost. Choose a new folder.")
    taken = [name for name in OUTPUTS if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{folder} already holds {taken[0]}. Choose another folder, or replace it with "
            "--overwrite."
        )
