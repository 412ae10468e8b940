"""Tables 2 and 3 of the operating-assets paper beside the printed figures, and its Figures 1 to 3.

Nakagawa and Yamanaka, "A Novel Extension of the Merton Model for Default Risk Assessment in Firms
with Non-Market-Traded Operational Assets". The figure goes to the current folder.
"""

import attrs
import numpy as np
from matplotlib import pyplot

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
PROCEEDS, PRICES = 500, np.arange(1, 11) / 100
# fmt: off
PRINTED = {
    "Table 2, integration": (qc.OperatingQuadratureEngine, [
        542.46, 543.32, 544.17, 545.03, 545.90, 546.77, 547.64, 548.51, 549.39, 550.27]),
    "Table 2, simulation": (qc.MonteCarloEngine, [
        542.67, 543.53, 544.40, 545.27, 545.14, 546.02, 547.90, 548.78, 549.57, 550.56]),
    "Table 3, Johnson SU": (qc.JohnsonSUEngine, [
        548.41, 553.88, 559.44, 565.10, 570.84, 576.70, 582.64, 588.70, 594.85, 601.12]),
}
# fmt: on


def face(engine, years=5, **changes):
    """NaN, which a plot leaves out, where the firm cannot raise the proceeds."""
    try:
        return qc.fair_face(PROCEEDS, years, engine(attrs.evolve(FIRM, **changes)))
    except qc.DebtCapacityError:
        return np.nan


def spread(faces, years=5):
    """In percent."""
    return 100 * (np.log(np.array(faces) / PROCEEDS) / years - FIRM.rate)


for title, (engine, printed) in PRINTED.items():
    faces = [face(engine, price_of_risk=price) for price in PRICES]
    columns = {
        "price_of_risk": PRICES,
        "face": faces,
        "printed": printed,
        "spread_%": spread(faces),
    }
    formats = {"face": ".4f", "printed": ".2f", "spread_%": ".3f"}
    print(f"{title}\n{qc.ResultTable(columns, formats)}\n")

figure, (top, bottom) = pyplot.subplots(2, 2, figsize=(11, 8), layout="constrained")
correlations, maturities = np.linspace(-1, 1, 21), np.linspace(0.5, 20, 27)
for pair in ((0.1, 0.1), (0.2, 0.1), (0.1, 0.2), (0.2, 0.2)):
    flows = {
        "revenue": attrs.evolve(FIRM.revenue, volatility=pair[0]),
        "expenses": attrs.evolve(FIRM.expenses, volatility=pair[1]),
    }
    faces = [face(qc.OperatingQuadratureEngine, correlation=rho, **flows) for rho in correlations]
    top[0].plot(correlations, faces, label=f"revenue {pair[0]:.0%}, expenses {pair[1]:.0%}")
    top[1].plot(correlations, spread(faces))
top[0].set(title="Figure 1: face", xlabel="correlation", ylabel="face")
top[1].set(title="Figure 1: spread", xlabel="correlation", ylabel="credit spread (%)")
top[0].legend(title="volatility", frameon=False)
models = {
    "Figure 2: first model": qc.OperatingQuadratureEngine,
    "Figure 3: Johnson SU": qc.JohnsonSUEngine,
}
for ax, (title, engine) in zip(bottom, models.items(), strict=True):
    for rho in (-0.2, 0, 0.2, 0.5):
        faces = [face(engine, years, correlation=rho) for years in maturities]
        ax.plot(maturities, spread(faces, maturities), label=f"{rho:g}")
    ax.set(title=title, xlabel="maturity (years)", ylabel="credit spread (%)")
    ax.legend(title="correlation", frameon=False)
figure.savefig("operating_figures.png", dpi=80)
