"""A firm's default probability through time, from its share price. The firm is simulated.

The figure goes to the current folder.
"""

import numpy as np
from matplotlib import pyplot

import qlcredit as qc

DEBT, RATE, VOLATILITY = 70, 0.03, 0.2
times = np.arange(6 * 252) / 252
shocks = np.random.default_rng(5).normal(size=len(times))
assets = 100 * np.exp(np.cumsum(0.03 / 252 + VOLATILITY / np.sqrt(252) * shocks))
firms = qc.MertonProcess(assets, VOLATILITY, RATE)
equity = qc.MertonClosedFormEngine(firms).calculate(qc.Equity(qc.ZeroCouponBond(DEBT, 1))).value

figure, (top, bottom) = pyplot.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
top.plot(times, equity, "k", lw=1)
top.set(title="A simulated firm", ylabel="equity")
bottom.plot(times, firms.default_probability(DEBT), color="grey", lw=1, label="true")
for method, marker in (("iterative", "o"), ("mle", "x")):
    table = qc.fit_merton_rolling(equity, DEBT, RATE, times, method=method)
    # A year of data hardly pins the drift down, so this is the risk-neutral probability.
    fitted = qc.MertonProcess(table["asset_value"], table["volatility"], RATE)
    bottom.plot(table["time"], fitted.default_probability(DEBT), marker, ms=4, label=method)
bottom.set(xlabel="time (years)", ylabel="one-year default probability")
bottom.legend(frameon=False)
figure.savefig("default_through_time.png", dpi=80)
print(table)
