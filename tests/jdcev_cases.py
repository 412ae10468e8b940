"""The issuers of Calvo-Garrido, Diop, Pascucci and Vazquez, and harder ones, with right values."""

import math

from numpy.polynomial import Polynomial

import qlcredit as qc

UBS = qc.JDCEVProcess(
    spot=1,
    volatility_scale=Polynomial([0.0523625, 0.0337851]),
    base_intensity=Polynomial([0.0027968, 0.0026639]),
    variance_sensitivity=0.0435673,
    elasticity=-0.268496,
    rate=qc.VasicekProcess(
        -0.009159871729892612, 0.04520533766268042, 0.10334921942765922, 0.02146900332086033
    ),
)
JPM = qc.JDCEVProcess(
    spot=1,
    volatility_scale=Polynomial([0.0356952, 0.0312763]),
    base_intensity=Polynomial([0.00172115, 0.00038362]),
    variance_sensitivity=0.346622,
    elasticity=-0.223027,
    rate=qc.VasicekProcess(
        0.01469383913023823, 0.14485883018483803, 0.03467342840511061, 0.01330207057173363
    ),
    correlation=0.497108,
)
HIGH_YIELD = qc.JDCEVProcess(
    30, 3.463261353326735, 0.01, 0.4, -0.6, qc.VasicekProcess(0.03, 0.2, 0.04, 0.015), -0.4
)
UBS_BOND = qc.CouponBond(100, 0.0125, range(1, 6))
JPM_BOND = qc.CouponBond(100, 0.0325, range(1, 6))

# The issuer, the bond, its value, and its value under the trapezoid rule.
PAPER = [
    (UBS, UBS_BOND, 102.6099710023867, 102.6199026465863),
    (JPM, JPM_BOND, 103.5673755822817, 103.5757200536664),
]
# The issuer, the bond and its value. The last two follow from Carr and Linetsky's formula.
HARD = [
    (HIGH_YIELD, qc.CouponBond(100, 0.06, range(1, 11)), 82.59296775014492),
    (
        qc.JDCEVProcess(50, 10, 0.02, 1, -1, 0.05, recovery=0),
        qc.ZeroCouponBond(100, 5),
        77.66746706788759 * math.exp(-0.25),
    ),
    (
        qc.JDCEVProcess(1, 0.6, 0.01, 0.1, -0.5, 0.05, recovery=0),
        qc.ZeroCouponBond(100, 5),
        60.46392459349558 * math.exp(-0.25),
    ),
]
