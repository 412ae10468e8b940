"""Credit legs as weighted sums of the risky curves: the transpose of ``RiskyCurves.value``."""

from collections.abc import Sequence

import numpy as np

from qlcredit.core.types import Array
from qlcredit.instruments.credit import CreditLeg, trapezoid_rule
from qlcredit.numerics.quadrature import edges_between, gauss_panels

_POINTS = 4  # exact to degree seven: a quintic spline times a slowly varying discount factor
_WIDEST_PANEL = 0.5  # years, over which a discount factor is nearly a polynomial


def leg_weights(
    legs: Sequence[CreditLeg], knots: Array, recovery_rule: str
) -> tuple[Array, Array, Array]:
    """Dates, and the weights (legs, dates) of ``u1`` and of ``u2`` on them.

    A payment ``R(t)`` at default is worth the integral of ``-R (du1 + u2 dt)``. Its first term is
    taken by parts. The curves must be smooth between ``knots``.
    """
    edges = np.concatenate([leg.edges for leg in legs])
    end = edges.max(initial=0.0)
    panels = edges_between(0, end, knots, edges, np.arange(0, end, _WIDEST_PANEL))
    nodes, widths = (part.ravel() for part in gauss_panels(panels, _POINTS))
    dates = np.unique(np.concatenate([nodes, edges, *(leg.times for leg in legs)]))
    on_u1, on_u2 = np.zeros((2, len(legs), len(dates)))

    def add(weights: Array, times: Array, amounts: Array) -> None:
        np.add.at(weights, np.searchsorted(dates, times), amounts)

    for leg, u1, u2 in zip(legs, on_u1, on_u2, strict=True):
        add(u1, leg.times, leg.amounts)
        if not len(leg.recoveries):
            continue
        add(u1, leg.edges[:-1], leg.recoveries)
        add(u1, leg.edges[1:], -leg.recoveries - leg.slopes * np.diff(leg.edges))
        rule = trapezoid_rule(leg, recovery_rule)
        if rule is not None:
            add(u2, rule[0], -leg.recoveries[0] * rule[1])
            continue
        add(u2, nodes, -widths * leg.at_default(nodes))
        slopes = np.concatenate([[0], leg.slopes, [0]])[np.searchsorted(leg.edges, nodes)]
        add(u1, nodes, widths * slopes)
    return dates, on_u1, on_u2
