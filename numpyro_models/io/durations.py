"""Lengths of time, as people and Slurm write them."""

import re

_CLOCK = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", re.ASCII)
_SPOKEN = re.compile(r"(\d+(?:\.\d+)?) ?(s|sec|m|min|h|d)", re.IGNORECASE | re.ASCII)
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def seconds_in(text: str) -> float:
    """The seconds in a time such as 2h, or in Slurm's M, M:S, H:M:S, D-H, D-H:M or D-H:M:S.

    A text that is none of these gives 0.
    """
    text = text.strip()
    if match := _SPOKEN.fullmatch(text):
        return float(match[1]) * _SECONDS[match[2][0].lower()]
    if not (match := _CLOCK.fullmatch(text)):
        return 0
    days, *clock = (int(part or 0) for part in match.groups())
    hours, minutes, seconds = clock if match[1] or match[4] else [0, *clock[:2]]
    return 86400 * days + 3600 * hours + 60 * minutes + seconds
