"""The value of a credit leg that either party may end early, under JDCEV."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.hybrid.contract import Contract
from qlcredit.engines.hybrid.dates import value_before
from qlcredit.engines.hybrid.equation import Equation, Problem
from qlcredit.engines.hybrid.layout import Layout, variance_profile
from qlcredit.engines.hybrid.march import march
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.events import Event
from qlcredit.processes.jdcev import JDCEVDynamics

_POINTS = 6

def pose(model, leg, events, spread=0.0, blueprint=None):
    blueprint = blueprint or model
    both = model, blueprint
    reads_stock = any(event.shares or event.trigger for event in events)
    has_stock = reads_stock or any(m.power > 0 and m.volatility.constant != 0 for m in both)
    has_rate = any(m.rate_volatility > 0 for m in both)
    breaks = [blueprint.volatility.breaks, blueprint.intensity.breaks]
    if not has_stock and not has_rate:
        breaks.append(blueprint.mean_rate.breaks)
    contract = Contract(leg, events, model.horizon, np.concatenate(breaks))
    layout = Layout(blueprint, contract, has_stock, has_rate)
    return Problem(model, variance_profile(model), spread, contract, layout)

def read_today(equation, values):
    contract, spot, stock = equation.problem.contract, equation.problem.model.spot, equation.stock
    line = values[len(values) // 2]
    if len(stock)==1: return np.array([value_before(contract,0,line,stock)[0],0,0])
    i=stock.searchsorted(spot); sl=slice(i-3,i+3)
    w=stock[i]-stock[i-1]
    c=np.linalg.solve(((stock[sl]-spot)/w)[:,None]**np.arange(6),line[sl])
    return np.array([c[0],c[1]/w,2*c[2]/w/w])
