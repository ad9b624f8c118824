"""What lets a compiled program serve new data: a few sizes of array, and no data in its text.

XLA compiles anew for every shape, and for every scalar that is written into the program. So a
sampler pads its arrays with entries that have no effect, and passes scalars through `as_input`.
"""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_models.options import Flag

Revision = Annotated[
    int,
    Flag(
        "The form of the sampler's state, which a stored run keeps. It does not change the model.",
        command_line=False,
        before=1,
    ),
]


def next_multiple(size: int, step: int) -> int:
    """The least multiple of `step` that is `size` or more."""
    return -(-int(size) // step) * step


def room_for(size: int, per_doubling: int = 4, least_step: int = 8) -> int:
    """The next of a few sizes: `per_doubling` evenly spaced ones between powers of 2."""
    power = 2 ** max(int(size).bit_length() - 1, 0)
    return next_multiple(size, max(power // per_doubling, least_step))


def padded(array: Any, size: int, fill: Any = 0) -> np.ndarray:
    """The array with its first axis lengthened to `size` by entries of `fill`."""
    array = np.asarray(array)
    widths = [(0, size - len(array)), *[(0, 0)] * (array.ndim - 1)]
    return np.pad(array, widths, constant_values=fill)


def as_input(number: Any) -> jax.Array:
    """A number that a compiled program reads as data, and does not have in its text."""
    if isinstance(number, jax.Array):
        return number
    return jnp.asarray(np.full(1, number, float))[0]
