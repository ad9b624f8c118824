"""The curves model written out densely from the paper's equations, in NumPy and SciPy."""

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist


def ragged_table(sizes=((4, 1), (3,)), seed=0):
    """Units in the plane with 1 to 9 points each. `sizes` counts units by group and subject."""
    random, rows = np.random.default_rng(seed), []
    for group, subjects in enumerate(sizes):
        for subject, units in enumerate(subjects):
            for unit in range(units):
                labels = f"g{group}", f"s{subject}", f"u{unit}", *random.uniform(0, 50, 2)
                days = random.uniform(3, 11, 1 + (5 * unit + 8) % 9)
                rows += [(*labels, day, day + 3 * random.normal()) for day in days]
    return pd.DataFrame(rows, columns=["group", "subject", "unit", "x", "y", "position", "value"])


def paper_matern(distance, range, smoothness):
    x = np.maximum(2 * distance * np.sqrt(smoothness) / (range / np.sqrt(2)), 1e-100)
    value = 2 ** (1 - smoothness) * x**smoothness * special.kv(smoothness, x)
    return np.where(distance == 0, 1, value / special.gamma(smoothness))


def unit_correlation(data, parameters):
    if parameters.range is None:
        return np.eye(len(data.units))
    own = np.broadcast_arrays(parameters.range, parameters.smoothness, data.groups)[:2]
    return block_diag(
        *(
            paper_matern(
                cdist(data.location[u], data.location[u]) / data.diameter, *np.array(own)[:, g]
            )
            for u, g in zip(data.members, data.group_of_subject, strict=True)
        )
    )


class Dense:
    """standardised values = matrix @ (group, subject and unit coefficients) + noise."""

    def __init__(self, data, parameters):
        among = (
            np.eye(len(data.groups)),
            np.eye(len(data.subjects)),
            unit_correlation(data, parameters),
        )
        self.matrix = np.hstack(
            [
                (np.eye(len(r))[index][:, :, None] * spline.basis(data.position)[:, None]).reshape(
                    len(index), -1
                )
                for r, index, spline in zip(among, data.indices, data.splines, strict=True)
            ]
        )
        self.prior = block_diag(
            *(np.kron(r, f @ f.T) for r, f in zip(among, parameters.factors, strict=True))
        )
        self.value = data.standardised
        noise = parameters.noise_sd**2 * np.eye(len(self.value))
        self.covariance = self.matrix @ self.prior @ self.matrix.T + noise

    def log_density(self, rows=slice(None)):
        return stats.multivariate_normal(cov=self.covariance[rows][:, rows]).logpdf(
            self.value[rows]
        )

    def posterior(self):
        gain = np.linalg.solve(self.covariance, self.matrix @ self.prior).T
        return gain @ self.value, self.prior - gain @ self.matrix @ self.prior
