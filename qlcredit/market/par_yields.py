"""A discount curve from par yields, bootstrapped by QuantLib."""

from typing import Any

import QuantLib as ql

from qlcredit.core.errors import ConvergenceError
from qlcredit.core.types import QuantLibObject
from qlcredit.core.validators import paired, time_order
from qlcredit.market.dates import today
from qlcredit.market.rate_series import check_rate_series
from qlcredit.market.schedules import period_of, rolled_schedule
from qlcredit.market.tenors import check_tenors


def par_yield_curve(tenors: Any, par_yields: Any) -> QuantLibObject:
    """The QuantLib curve on which bonds paying these yields twice a year are worth par.

    This is how US Treasury constant-maturity yields are quoted. ``tenors`` are years from the
    evaluation date, which the curve is anchored to. It is log-linear, and extrapolates.

    Args:
        tenors: Years, or tenors such as "6M".
        par_yields: As decimals, one for each tenor.

    Returns:
        A QuantLib yield curve, which any process takes as its rate.

    Raises:
        InvalidInputError: If the lengths differ, or a tenor is doubled.

    >>> curve = par_yield_curve(["1Y", "5Y", "10Y"], [0.040, 0.042, 0.045])
    >>> round(curve.discount(5.0), 2)
    0.81
    """
    years, yields = paired(
        tenors=check_tenors("tenors", tenors),
        par_yields=check_rate_series("par_yields", par_yields),
    )
    par, counter = ql.QuoteHandle(ql.SimpleQuote(100)), ql.ActualActual(ql.ActualActual.ISMA)
    try:
        helpers = [
            ql.FixedRateBondHelper(
                par,
                0,
                100,
                rolled_schedule(period_of("tenors", years[i]), 6),
                [yields[i]],
                counter,
                ql.Unadjusted,
            )
            for i in time_order("tenors", years)
        ]
        nodes = ql.PiecewiseLogLinearDiscount(today(), helpers, ql.Actual365Fixed()).nodes()
    except RuntimeError as error:
        raise ConvergenceError(f"no curve has these par yields: {error}") from None
    # By its nodes, so that it stays as it is when the evaluation date moves.
    curve = ql.DiscountCurve(*zip(*nodes, strict=True), ql.Actual365Fixed())
    curve.enableExtrapolation()
    return curve
