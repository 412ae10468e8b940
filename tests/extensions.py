"""Classes that a user might write outside the package."""

import attrs
import numpy as np
from scipy import integrate, stats

import qlcredit as qc


@attrs.frozen
class SquareRootFirm(qc.FirmProcess):
    asset_value: float
    rate: float
    scale: float

    def local_volatility(self, time, value):
        return self.scale / np.sqrt(value)


@attrs.frozen
class JuniorBond(qc.FirmInstrument):
    senior: float
    face: float

    def horizon(self):
        return 5.0

    def claim(self, firm):
        return qc.Claim(
            maturity=5,
            payoff=lambda value: np.clip(value - self.senior, 0, self.face),
            kinks=[self.senior, self.senior + self.face],
        )


class QuadratureEngine(qc.PricingEngine):
    calls = 0

    def calculate(self, instrument):
        type(self).calls += 1
        firm, years = self.process.snapshot(), instrument.horizon()
        deviation = firm.volatility * years**0.5
        median = firm.asset_value / firm.discount(years) * np.exp(-(deviation**2) / 2)
        survival = stats.lognorm(deviation, scale=median).sf
        mean, error = integrate.quad(survival, 0, instrument.face)
        return qc.Results(value=firm.discount(years) * mean, error_estimate=error)


@attrs.frozen
class LeveredStock(qc.FirmProcess):
    """Its state has a name of its own, and its volatility is a blend held in a tuple."""

    stock_price: float = attrs.field(metadata=qc.role(state=True))
    rate: float = attrs.field(metadata=qc.role(rate=True))
    volatilities: tuple

    @property
    def asset_value(self):
        return self.stock_price

    def local_volatility(self, time, value):
        return sum(self.volatilities) / len(self.volatilities)


@attrs.frozen
class YearlyAudit(qc.DefaultRule):
    """The firm defaults if an audit finds its assets below a share of its debt."""

    cover: float = attrs.field(metadata=qc.role())

    def triggers(self, promise):
        audits = {float(year): self.cover * promise.face for year in np.arange(1, promise.maturity)}
        return qc.Triggers(hurdles=audits | {promise.maturity: promise.face})


@attrs.frozen
class TwoInstalments(qc.Debt):
    face: float = attrs.field(metadata=qc.role(money=True))
    maturity: float
    default_rule: qc.DefaultRule

    def promise(self):
        return qc.Promise({self.maturity / 2: self.face / 2, self.maturity: self.face / 2})
