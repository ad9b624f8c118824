"""Learning each coordinate's centre and scale in warm-up, from the draws and the gradients there.

A normal's sd is that of its draws, and also one over that of its gradients. The geometric mean of
the two is exact after very few draws, and in a funnel it lies between the neck and the mouth.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_PRIOR_DRAWS = 5  # that the starting scale of 1 counts for
_MEMORY = 40  # draws; older ones fade


class Scaling(NamedTuple):
    """A chain moves in coordinates z, for which the given ones are `centre + scale * z`.

    Attributes:
        draws: How many draws the moments stand for.
        means: Of the given coordinates and of the energy's gradient in them, (2, coordinates).
        variances: Likewise.
    """

    draws: Array
    means: Array
    variances: Array

    @classmethod
    def start(cls, like: Array) -> "Scaling":
        """That of a standard normal."""
        zeros = jnp.zeros((2, len(like)), like.dtype)
        return cls(jnp.asarray(_PRIOR_DRAWS, like.dtype), zeros, zeros + 1)

    @property
    def scale(self) -> Array:
        return (self.variances[0] / self.variances[1]) ** 0.25

    @property
    def centre(self) -> Array:
        return self.means[0] - self.scale**2 * self.means[1]

    def after(self, z: Array, gradient: Array) -> tuple["Scaling", Array, Array]:
        """The scaling with one more draw, and that draw's z and gradient under it."""
        given = jnp.stack([self.centre + self.scale * z, gradient / self.scale])
        share = 1 / (self.draws + 1)
        apart = given - self.means
        new = Scaling(
            jnp.minimum(self.draws + 1, _MEMORY),
            self.means + share * apart,
            (1 - share) * (self.variances + share * apart**2),
        )
        return new, (given[0] - new.centre) / new.scale, given[1] * new.scale
