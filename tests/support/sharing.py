"""A tiny problem for the sharing model, and its posterior over groupings by brute force."""

import itertools

import numpy as np
from scipy import special, stats

from numpyro_models.tms import sharing


def tiny(**options):
    """Two subjects with three and two ragged replicates, which say little about their grouping."""
    table = sharing.simulate(subjects=2, side=2, replicates=3, noise_sd=1.0, seed=3).table
    table = table[(table.subject == "S1") | (table.replicate < 3)].drop(index=[1, 12])
    return sharing.load(table, knots=4, **options)


def partitions(count):
    """Each as the first member of every item's cluster."""
    found = [()]
    for item in range(count):
        found = [(*rest, first) for rest in found for first in sorted({*rest, item})]
    return found


def groupings(data):
    """Every (cluster, process) by replicate that the model allows."""
    for cluster in map(np.array, partitions(len(data.replicates))):
        firsts, inverse = np.unique(cluster, return_inverse=True)
        offered = [
            data.processes_of_subject[data.subject_of_replicate[cluster == c]] for c in firsts
        ]
        choices = [sorted(set.intersection(*map(set, rows))) for rows in offered]
        for processes in itertools.product(*choices):
            yield cluster, np.array(processes)[inverse]


def urn_probability(data, priors, concentration, cluster, process):
    """Replicate by replicate: a Pólya urn for being shared, and then its process's restaurant."""
    pool = 0 * data.subject_of_replicate if data.common else data.subject_of_replicate
    chance = 1.0
    for r in range(len(cluster)):
        if data.sharing == "mixture":
            earlier = process[:r][pool[:r] == pool[r]] == 0
            share = (priors.epsilon_a + earlier.sum()) / (
                priors.epsilon_a + priors.epsilon_b + len(earlier)
            )
            chance *= share if process[r] == 0 else 1 - share
        alpha = concentration[process[r]]
        chance *= (np.sum(cluster[:r] == cluster[r]) or alpha) / (
            np.sum(process[:r] == process[r]) + alpha
        )
    return chance


def covariance(knots, field_sd, range, smoothness):
    x = np.sqrt(8 * smoothness) / range * np.linalg.norm(knots[:, None] - knots, axis=-1)
    x = np.maximum(x, 1e-30)
    correlation = 2 ** (1 - smoothness) / special.gamma(smoothness) * x**smoothness
    return field_sd**2 * (correlation * special.kv(smoothness, x) + 1e-6 * np.eye(len(knots)))


def log_evidence(data, cluster, process, *, base, noise_sd, level_sd, intercept_sd):
    """The dense normal density of the centred response."""

    def same(labels):
        return labels[:, None] == labels

    matrix = np.diag(noise_sd[data.replicate] ** 2) + level_sd**2 * same(data.subject)
    matrix += same(data.replicate) * intercept_sd[data.replicate] ** 2
    for first in set(cluster):
        basis = data.basis * (cluster[data.replicate] == first)[:, None]
        matrix += basis @ covariance(data.knots.points, *base[process[first]]) @ basis.T
    response = data.pulses.response
    return stats.multivariate_normal(cov=matrix).logpdf(response - response.mean())
