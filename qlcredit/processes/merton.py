"""The firm value as a geometric Brownian motion."""

from typing import Any, ClassVar

import attrs
import numpy as np
from scipy.special import ndtr

from qlcredit.core.labels import aligned, axes_of, common_axes, from_mapping, labelled
from qlcredit.core.roles import PER_YEAR, STATE
from qlcredit.core.types import (
    Array,
    Maturity,
    Numbers,
    Quoted,
    Rate,
    plain,
    takes_numbers,
    takes_quoted,
    takes_rates,
)
from qlcredit.core.validators import (
    FRACTION,
    NON_NEGATIVE,
    NON_NEGATIVE_RATE,
    POSITIVE,
    PROPER_FRACTION,
    RATE,
    VOLATILITY,
    align_fields,
    by_value,
    checked,
    common_shape,
)
from qlcredit.market.dates import check_maturity, years_to_maturity
from qlcredit.market.quotes import quoted, read_quote
from qlcredit.numerics.profile import Profile
from qlcredit.processes.firm import FirmDynamics, FirmProcess, Frictions, refuse_other_dynamics
from qlcredit.processes.recovery import Recovery, check_recovery
from qlcredit.processes.time_functions import (
    check_rates,
    discount_factor,
    mean_rate,
    rate_profile,
)

_SHARE = checked(FRACTION.numbers)
_PROPER_SHARE = checked(PROPER_FRACTION.numbers)


@attrs.frozen
class MertonProcess(FirmProcess):
    """``dV = (rate - payout_rate) V dt + volatility V dW`` under the pricing measure.

    Any number may be an array, for many firms at once.

    Args:
        asset_value: Today's value of the assets, or a quote of it.
        volatility: The assets' volatility, or a quote of it.
        rate: A number, a QuantLib curve or handle, or the short rate as a function of time.
        payout_rate: The share of the assets paid out to all claimants each year.
        tax_rate: The corporate tax rate. Coupons are deductible until default.
        bankruptcy_cost: The share of the assets lost in default.
        apr_deviation: The share of what is left in default that goes to the shareholders.
        personal_tax_rate: The investors' tax on interest. For ``RecapitalizableDebt`` only.
        recapitalization_cost: The cost of issuing debt, as a share of its face. It bears on the
            optimal policy of ``RecapitalizableDebt`` only.
        recovery: ``RecoveryOfFace`` or ``RecoveryOfTreasury``, in place of the creditors' share
            of the assets.
    """

    _broadcasts: ClassVar[bool] = True

    asset_value: Quoted = attrs.field(
        converter=takes_quoted, validator=checked(quoted(POSITIVE)), eq=by_value, metadata=STATE
    )
    volatility: Quoted = attrs.field(
        converter=takes_quoted, validator=checked(quoted(VOLATILITY)), eq=by_value
    )
    rate: Rate = attrs.field(
        converter=takes_rates, validator=checked(check_rates), eq=by_value, metadata=PER_YEAR
    )
    payout_rate: Numbers = attrs.field(
        default=0.0,
        converter=takes_numbers,
        validator=checked(NON_NEGATIVE_RATE.numbers),
        eq=by_value,
        metadata=PER_YEAR,
    )
    tax_rate: Numbers = attrs.field(
        default=0.0, converter=takes_numbers, validator=_PROPER_SHARE, eq=by_value
    )
    bankruptcy_cost: Numbers = attrs.field(
        default=0.0, converter=takes_numbers, validator=_SHARE, eq=by_value
    )
    apr_deviation: Numbers = attrs.field(
        default=0.0, converter=takes_numbers, validator=_PROPER_SHARE, eq=by_value
    )
    personal_tax_rate: Numbers = attrs.field(
        default=0.0, converter=takes_numbers, validator=_PROPER_SHARE, eq=by_value, kw_only=True
    )
    recapitalization_cost: Numbers = attrs.field(
        default=0.0, converter=takes_numbers, validator=_PROPER_SHARE, eq=by_value, kw_only=True
    )
    recovery: Recovery | None = attrs.field(
        default=None, validator=checked(check_recovery), kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        if type(self) is not MertonProcess:
            refuse_other_dynamics(type(self), MertonProcess)
        align_fields(self)
        common_shape(**attrs.asdict(self, recurse=False))

    def local_volatility(self, time: Array, value: Array) -> Numbers:
        return read_quote("volatility", self.volatility, VOLATILITY)

    def local_payout(self, time: Array, value: Array) -> Numbers:
        return self.payout_rate * value

    def discount(self, time: Numbers) -> Numbers:
        return discount_factor(self.rate, time)

    def dynamics(self, horizon: float) -> FirmDynamics:
        value, volatility = quoted_state(self)
        return FirmDynamics(
            asset_value=value,
            rate=rate_profile(self.rate, horizon),
            variance=Profile(volatility**2),
            payout_rate=self.payout_rate,
            frictions=frictions_of(self),
        )

    def distance_to_default(self, debt: Any, maturity: Maturity = 1, drift: Any = None) -> Numbers:
        """By how many standard deviations the log of the assets is expected to end above ``debt``.

        ``drift`` is the assets' expected return, before payouts; by default the riskless rate.

        >>> round(MertonProcess(100, 0.25, 0.05).distance_to_default(70), 4)
        1.5017
        """
        debt = NON_NEGATIVE.numbers("debt", from_mapping(debt))
        years = years_to_maturity(check_maturity("maturity", maturity))
        drift = None if drift is None else RATE.numbers("drift", from_mapping(drift))
        terms = attrs.asdict(self, recurse=False) | {
            "debt": debt,
            "maturity": years,
            "drift": drift,
        }
        *_, debt, years, drift = aligned(**terms)
        common_shape(**terms)
        drift = mean_rate(self.rate, years) if drift is None else drift
        value, volatility = quoted_state(self)
        deviation = volatility * np.sqrt(years)
        growth = (drift - self.payout_rate) * years
        with np.errstate(divide="ignore"):  # a firm without debt is infinitely far from default
            log_cover = np.log(np.divide(value, debt))
        distance = plain((log_cover + growth) / deviation - deviation / 2)
        return labelled(distance, common_axes(terms.values()))

    def default_probability(self, debt: Any, maturity: Maturity = 1, drift: Any = None) -> Numbers:
        """The probability that the assets end below ``debt``: risk-neutral, or under ``drift``."""
        distance = self.distance_to_default(debt, maturity, drift)
        return labelled(plain(ndtr(-distance)), axes_of(distance))


def quoted_state(process: MertonProcess) -> tuple[Numbers, Numbers]:
    """The asset value and the volatility, as they stand now."""
    return (
        read_quote("asset_value", process.asset_value, POSITIVE),
        read_quote("volatility", process.volatility, VOLATILITY),
    )


def frictions_of(process: MertonProcess) -> Frictions:
    return Frictions(
        process.tax_rate, process.bankruptcy_cost, process.apr_deviation, process.recovery
    )
