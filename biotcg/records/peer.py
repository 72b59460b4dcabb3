"""Earthquake records in the AT2 format of the PEER database."""

import re

import numpy as np

from biotcg.errors import InputError
from biotcg.formulas.signals import TimeSeries

GRAVITY = 9.80665
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ED][-+]?\d+)?"
_HEADERS = (
    re.compile(rf"\s*NPTS\s*=\s*(\d+)[\s,]*DT\s*=\s*({_NUMBER})(?![\d.]|,\d)"),
    re.compile(rf"\s*(\d+)[\s,]+({_NUMBER})\s+NPTS\s*,\s*DT"),
)


def parse_record(text: str) -> TimeSeries:
    """The accelerations in m/s^2, with the first at t = 0. The ground is still after the last."""
    lines = text.upper().splitlines()
    found = [
        (index, match)
        for index, line in enumerate(lines[:20])
        for each in _HEADERS
        if (match := each.match(line))
    ]
    if not found:
        raise InputError('its header has no line like "NPTS= 4096, DT= .0100 SEC" or "4096 0.0100 NPTS, DT".')
    last, (count, step) = found[0][0], (float(each.replace("D", "E")) for each in found[0][1].groups())
    title = " ".join(lines[:last])
    if (unit := re.search(r"UNITS OF\s+([\w/^*]+)", title)) and unit[1] != "G":
        raise InputError(f"it is in units of {unit[1].lower()}, and an AT2 record holds accelerations in g.")
    values = []
    for number, line in enumerate(lines[last + 1 :], start=last + 2):
        # A minus sign may follow the last number without a space.
        words = re.sub(r"(?<=\d)-", " -", line).split()
        if wrong := [word for word in words if not re.fullmatch(_NUMBER, word)]:
            raise InputError(f'line {number}: "{wrong[0][:30]}" is no number.')
        values += [float(word.replace("D", "E")) for word in words]
    # Some records fill their last line with zeros.
    if not step > 0 or not 0 < count <= len(values) or any(values[int(count) :]):
        raise InputError(f"its header promises {count:g} values {step:g} s apart, and it has {len(values)}.")
    return TimeSeries(step * np.arange(count + 1), GRAVITY * np.append(values[: int(count)], 0))
