"""Batches of fits as jobs, on Slurm or on this machine.

`submit` checks every fit and writes an unfinished run folder for each job. A job only resumes its
folder, so one that is requeued or submitted again goes on from its checkpoints.
"""

from typing import TYPE_CHECKING

from numpyro_models import lazy

if TYPE_CHECKING:
    from numpyro_models.cluster.collection import collect, collect_each, merge
    from numpyro_models.cluster.progress import JobStatus, status
    from numpyro_models.cluster.submission import resubmit, submit

__all__ = ["JobStatus", "collect", "collect_each", "merge", "resubmit", "status", "submit"]
__getattr__ = lazy.attributes(
    __name__,
    dict.fromkeys(["collect", "collect_each", "merge"], "collection")
    | dict.fromkeys(["JobStatus", "status"], "progress")
    | dict.fromkeys(["resubmit", "submit"], "submission"),
)
