"""The check that every model's `Priors` makes of its fields."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

from numpyro_models.errors import InputError


class Rule(NamedTuple):
    holds: Callable[[float], bool]
    wanted: str


POSITIVE = Rule(lambda x: 0 < x < math.inf, "a positive number")
PROBABILITY = Rule(lambda x: 0 < x < 1, "a number between 0 and 1")


def check_fields(priors: Any, **rules: Rule) -> None:
    """Each field must be positive, or a probability if it is named so, unless it has a rule.

    None is allowed where it is the default, and a field whose default is a bool takes only those.
    """
    for name, value in vars(priors).items():
        default = getattr(type(priors), name)
        rule = rules.get(name, PROBABILITY if name.endswith("probability") else POSITIVE)
        if isinstance(default, bool):
            fits, wanted = isinstance(value, bool), "true or false"
        else:
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            fits = rule.holds(float(value)) if is_number else value is default is None
            wanted = rule.wanted
        if not fits:
            raise InputError(f"The prior {name} is {value!r}. Give {wanted}.")
