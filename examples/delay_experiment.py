"""The delay model against Merton's, on one firm's history, with the paper's three figures.

Kemajou, Tambue and Mohammed, "A Stochastic Delay Model for Pricing Debt and Equity: Numerical
Techniques and Applications". The table is a CSV file with the columns that
``qlcredit.delay_experiment`` reads; without one, a simulated firm is used. The figure goes to
the current folder.
"""

import argparse

import numpy as np
from matplotlib import pyplot

import qlcredit as qc


def simulated_table():
    random, values = np.random.default_rng(1), [100.0]
    volatilities = [0.2]
    for _ in range(19):
        volatilities.append(0.02 + 16 / values[-1] + 0.01 * random.normal())
        values.append(values[-1] * np.exp(0.05 + volatilities[-1] * random.normal()) - 3)
    return {
        "year": np.arange(2001, 2021),
        "value": values,
        "volatility": volatilities,
        "debt": np.linspace(50, 80, 20),
        "payout": np.full(20, 3.0),
        "coupon": np.full(20, 2.0),
        "rate": np.linspace(0.05, 0.02, 20),
    }


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("table", nargs="?", help="a CSV file")
parser.add_argument("--split", help="the year or date that ends the memory")
parser.add_argument("--method", default="quadratic", choices=("linear", "quadratic", "spline"))
parser.add_argument("--encoding", help="the file's, unless it is UTF-8 or UTF-16")
options = parser.parse_args()
try:
    table = qc.read_table(options.table, options.encoding) if options.table else simulated_table()
    outcome = qc.delay_experiment(table, options.split, options.method)
except qc.InvalidInputError as error:
    raise SystemExit(f"error: {error}") from None
print(f"{options.table or 'A simulated firm'}\n{outcome.scores}")

figure = pyplot.figure(figsize=(11, 8.5), layout="constrained")
figure.suptitle(options.table or "A simulated firm")
memory, fans = outcome.fit.process.history, []
for place, (model, title) in enumerate((("delay", "Delay model"), ("merton", "Merton")), 1):
    ax = figure.add_subplot(
        2, 2, place, title=f"{title}: forecast", sharey=fans[0] if fans else None
    )
    ax.plot(
        np.append(memory[0], outcome.times),
        np.append(memory[1], outcome.real_value),
        "k",
        label="observed",
        zorder=3,
    )
    fans.append(qc.plot_fan(outcome.forecasts[model], ax))

ax = figure.add_subplot(
    2, 2, 3, projection="3d", title="Delay model: equity", computed_zorder=False
)
qc.plot_surface(outcome.surfaces["delay"], ax)
ax.plot(outcome.real_value, outcome.times, outcome.real_equity, "r.-")

ax = figure.add_subplot(
    2, 2, 4, title="Equity at the observed firm value", xlabel="time (years)", ylabel="equity"
)
ax.plot(outcome.times, outcome.real_equity, "ko-", label="observed")
ax.plot(outcome.times, outcome.equity["delay"], label="delay model")
ax.plot(outcome.times, outcome.equity["merton"], "--", label="Merton")
ax.legend(frameon=False)
figure.savefig("delay_experiment.png", dpi=80)
