"""Small simulated lesion problems."""

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import special

from numpyro_models import lesion

AFFINE = np.array([[-2.0, 0, 0, 8], [0, 2, 0, -10], [0, 0, 2, -6], [0, 0, 0, 1]])
PROPER = lesion.Priors(df=7, scale=1.5, alpha_sd=0.8, gamma_sd=0.7)


def two_pieces(subjects=10, seed=0):
    """Ten pixels in two components, a slope and a spatial covariate."""
    rng = np.random.default_rng(seed)
    mask = np.array([[1, 1, 1, 0, 1], [1, 1, 1, 0, 1], [0, 1, 0, 0, 1]], bool)
    maps = rng.random((subjects, *mask.shape)) < 0.35
    return lesion.Data.from_arrays(
        maps & mask,
        {"age": rng.normal(40, 10, subjects)},
        formula="age",
        mask=mask,
        spatial_covariate=2 * rng.random(mask.shape),
    )


def cohort(subjects=16, shape=(8, 9, 7), seed=0):
    """Lesions, a table, a mask and a covariate. Group b has more lesions at low indices of x."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"kind": ["a", "b"] * (subjects // 2)})
    table["age"] = rng.normal(40, 10, subjects).round(1)
    mask = np.zeros(shape, bool)
    mask[1:-1, 1:-1, 1:-1] = True
    white = rng.random(shape).astype(np.float32)
    side = np.where(np.indices(shape)[0] < shape[0] // 2, 0.8, -0.8)
    eta = -1.3 + 0.8 * white + np.where(table["kind"] == "b", 0.5, -0.5)[:, None, None, None] * side
    return (rng.random(eta.shape) < special.ndtr(eta)) & mask, table, mask, white


def save(path, values, affine=AFFINE):
    values = values.astype(np.uint8) if values.dtype == bool else values
    nib.Nifti1Image(values, affine).to_filename(path)
    return path


def write_cohort(folder, **options):
    maps, table, mask, white = cohort(**options)
    table["image"] = [save(folder / f"s{i}.nii.gz", m).name for i, m in enumerate(maps)]
    table.to_csv(folder / "subjects.csv", index=False)
    save(folder / "mask.nii.gz", mask)
    save(folder / "white.nii.gz", white)
    return maps, table, mask, white


def save_unoriented(path, values):
    """As NIfTI with both codes 0, or as plain Analyze."""
    kind = nib.AnalyzeImage if path.suffix == ".hdr" else nib.Nifti1Image
    image = kind(values.astype(np.float32), None)
    image.header.set_zooms((2, 2, 2))
    image.to_filename(path)
    return path


def notes(data):
    return " ".join(data.provenance.notes)


class Files:
    """A cohort of six in a folder. Calling it loads whatever the folder then holds."""

    def __init__(self, folder):
        self.folder = folder
        self.maps, self.table, self.mask, self.white = write_cohort(folder, subjects=6)

    def __call__(self, formula="0 + kind + age", **options):
        options.setdefault("mask", self.folder / "mask.nii.gz")
        return lesion.load(self.folder / "subjects.csv", formula, **options)

    def write(self, table):
        table.to_csv(self.folder / "subjects.csv", index=False)

    def rename(self, row, image):
        self.table.loc[row, "image"] = image
        self.write(self.table)


def real_strokes(shared, voxel_size):
    """The 944 stroke patients who have a map and all three covariates."""
    return lesion.load(
        shared / "data" / "soop_stroke" / "participants.tsv",
        "age + sex + nihss",
        voxel_size=voxel_size,
        image_pattern="lesions/bwsr{participant_id}_lesion.nii.gz",
        bounds="limit",
        skip_missing=True,
    )
