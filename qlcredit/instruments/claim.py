"""Cash flows that depend on a firm's value: what numerical engines price."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from qlcredit.core.callables import CheckedFunction, number_or_function
from qlcredit.core.instrument import Instrument
from qlcredit.core.types import Array, Numbers
from qlcredit.core.validators import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    checked,
    instance,
    optional,
    refuse,
)
from qlcredit.instruments.covenant import SafetyCovenant
from qlcredit.numerics.profile import Profile
from qlcredit.numerics.special import decayed_time
from qlcredit.processes.firm import FirmDynamics
from qlcredit.processes.time_functions import profile_of

NONE: Array = np.empty(0)


def _levels(name: str, value: Any) -> Array:
    return np.unique(POSITIVE.series(name, value, least=0))


def _income(name: str, value: Any) -> Any:
    return value if isinstance(value, Profile) else number_or_function(FINITE)(name, value)


def _function(name: str, value: Any) -> Any:
    return value if callable(value) else refuse(name, value, "a function")


@attrs.frozen(eq=False)
class Claim:
    """A contract resolved to plain cash flows. All of them stop when the firm defaults.

    The firm defaults when its value reaches zero or the covenant, or is found below a hurdle.

    Args:
        maturity: Years to the last cash flow.
        payoff: What is paid at maturity, as a function of the firm's value.
        kinks: The firm values at which ``payoff`` jumps or has a kink. A grid engine converges
            slowly, and judges its error less well, around one that is not listed.
        income: Cash a year: a number, or a function of time.
        payments: Amounts paid on given dates, as ``{years: amount}``.
        on_default: What is paid at default, as a function of arrays of times and firm values.
        covenant: A barrier, watched continuously.
        hurdles: ``{years: level}``: the firm defaults if its value is then below the level.
        assets: Units of the firm's assets, with their payouts, that are held on top. Writing
            equity as the assets less a bounded claim keeps a grid's or a sample's error small.
        default_kinks: The firm values at which ``on_default`` has a kink, as a function of time.
    """

    maturity: float = attrs.field(validator=checked(POSITIVE.number))
    payoff: Callable[[Array], Numbers] | None = attrs.field(
        default=None, validator=checked(optional(_function))
    )
    kinks: Any = attrs.field(default=NONE, validator=checked(_levels))
    income: Any = attrs.field(default=0.0, validator=checked(_income))
    payments: dict[float, float] = attrs.field(factory=dict, validator=checked(instance(dict)))
    on_default: Callable[[Array, Array], Numbers] | None = attrs.field(
        default=None, validator=checked(optional(_function))
    )
    covenant: SafetyCovenant | None = attrs.field(
        default=None, validator=checked(optional(instance(SafetyCovenant)))
    )
    hurdles: dict[float, float] = attrs.field(factory=dict, validator=checked(instance(dict)))
    assets: float = attrs.field(default=0.0, validator=checked(FINITE.number))
    default_kinks: Callable[[float], Array] | None = attrs.field(
        default=None, validator=checked(optional(_function)), kw_only=True
    )
    # With _funding, each hurdle is an amount due, which this equity claim must be worth.
    _funding: "Claim | None" = attrs.field(default=None, kw_only=True)
    # The times at which on_default is not smooth.
    _breaks: Array = attrs.field(default=NONE, kw_only=True)

    def __attrs_post_init__(self) -> None:
        for name, bounds in (("payments", FINITE), ("hurdles", NON_NEGATIVE)):
            for time, amount in getattr(self, name).items():
                if POSITIVE.number(f"a time in {name}", time) > self.maturity:
                    refuse(f"a time in {name}", time, f"at most the maturity, {self.maturity}")
                bounds.number(f"{name}[{time}]", amount)


def funding_of(claim: Claim) -> Claim | None:
    """The equity whose holders decide on default, if the hurdles are amounts that they fund."""
    return claim._funding


def dates_of(claim: Claim) -> Array:
    """The times at which something happens to the claim, apart from its income changing."""
    return np.concatenate([[*claim.payments, *claim.hurdles], claim._breaks])


def income_of(claim: Claim) -> Profile:
    if isinstance(claim.income, Profile):
        return claim.income
    return profile_of("income", claim.income, FINITE, claim.maturity)


def payoff_of(claim: Claim, value: Array) -> Array:
    if claim.payoff is None:
        return np.zeros_like(value)
    return CheckedFunction("payoff", claim.payoff, FINITE)(value)


def recovery_of(claim: Claim, time: Numbers, value: Array) -> Array:
    if claim.on_default is None or not value.size:
        return np.zeros_like(value)
    recovery = np.zeros_like(value) + claim.on_default(time, value)
    return np.asarray(
        recovery if np.isfinite(recovery).all() else FINITE.numbers("on_default", recovery)
    )


def present_income(income: Profile, rate: Profile, maturity: float) -> Callable[[Numbers], Numbers]:
    """Today's value of the income up to each time."""
    if income.constant is not None and (income.constant == 0 or rate.constant is not None):
        return lambda time: income.constant * decayed_time(rate.constant or 0.0, time)
    return income.weighted(rate.decay, rate.knots, maturity).integral


class FirmInstrument(Instrument):
    """A contract on a firm's value.

    A subclass defines ``horizon`` and ``claim``. ``ExponentialFVMEngine`` and
    ``MonteCarloEngine`` then price it under any ``FirmProcess``.
    """

    @abstractmethod
    def claim(self, firm: FirmDynamics) -> Claim:
        """The cash flows. ``firm.discount`` and ``firm.frictions`` are there to be used."""
