"""Nakagawa and Yamanaka's firm, which several tests share."""

import attrs

import qlcredit as qc

FIRM = qc.OperatingProcess(
    operating_assets=730,
    cash=570,
    depreciation=0.03,
    rate=0.01,
    revenue=qc.Flow(qc.LogarithmicIntensity(slope=126), weight=0.25, volatility=0.1),
    expenses=qc.Flow(qc.QuadraticIntensity(73, 1, 1e-4), weight=0.25, volatility=0.2),
    correlation=0.2,
    price_of_risk=0.02,
)


def with_volatilities(revenue, expenses, **changes):
    flows = (
        attrs.evolve(FIRM.revenue, volatility=revenue),
        attrs.evolve(FIRM.expenses, volatility=expenses),
    )
    return attrs.evolve(FIRM, revenue=flows[0], expenses=flows[1], **changes)
