"""Special functions in forms that keep their digits."""

import math

import numpy as np
from scipy.special import erfcx, exprel

from qlcredit.core.types import Numbers

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def normal_density(x: Numbers) -> Numbers:
    return np.exp(-0.5 * x * x) / _ROOT_TWO_PI


def mills_ratio(x: Numbers) -> Numbers:
    """The normal tail beyond ``x``, over the density at ``x``."""
    return erfcx(x / math.sqrt(2)) * (_ROOT_TWO_PI / 2)


def decayed_time(rate: Numbers, time: Numbers) -> Numbers:
    """``(1 - exp(-rate * time)) / rate``, which is ``time`` at a rate of zero."""
    return time * exprel(-rate * time)
