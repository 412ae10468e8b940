"""The random part of a Gaussian short rate, in plain numbers."""

from typing import Any

import attrs

from qlcredit.core.validators import CORRELATION, NON_NEGATIVE, checked


@attrs.frozen
class RateFactor:
    """``dy = -speed y dt + rate_volatility dZ`` from zero, under the risk-neutral measure.

    The short rate is ``forward(t) + (rate_volatility B(t))^2 / 2 + y(t)``, where
    ``B(t) = (1 - exp(-speed t)) / speed``. Its bonds then match today's forward curve, whatever
    that is: Vasicek's model and Hull and White's differ only in the curve.

    Args:
        speed: Of mean reversion, a year. It may be zero.
        rate_volatility: In units of the rate, not relative to it. It may be zero.
        correlation: Of ``Z`` with the Brownian motion that drives the firm's value. A formula
            takes an array of them, and a solver one number.
    """

    speed: float = attrs.field(validator=checked(NON_NEGATIVE.number))
    rate_volatility: float = attrs.field(validator=checked(NON_NEGATIVE.number))
    correlation: Any = attrs.field(default=0.0, validator=checked(CORRELATION.numbers))
