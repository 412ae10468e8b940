"""Firms of the delay model that several tests share."""

import attrs
import numpy as np

import qlcredit as qc


def g(value):
    return 0.2 + 0.15 * (np.clip(value, 20, 300) / 100 - 1.2) ** 2


FIRM = qc.DelayProcess(history=lambda t: 100 + 4 * t, delay=9.5, volatility=g, rate=0.04)

PAYING, SHORT = attrs.evolve(FIRM, payout=5), attrs.evolve(FIRM, delay=1)

COUPON_EQUITY = qc.Equity(qc.ContinuousCouponBond(70, 3, 5))
