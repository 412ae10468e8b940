"""One firm under each structural model: spreads by maturity, and firm value against leverage.

The figure goes to the current folder.
"""

import attrs
import numpy as np
from matplotlib import pyplot

import qlcredit as qc

FIRM = qc.MertonProcess(
    100, volatility=0.25, rate=0.05, payout_rate=0.02, tax_rate=0.25, bankruptcy_cost=0.3
)
FACE, COUPON, MATURITIES = 50, 3, np.arange(1, 41) / 2

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
bonds = {
    "Merton": qc.ContinuousCouponBond(FACE, COUPON, 20),
    "Black-Cox, barrier at 40": qc.ContinuousCouponBond(FACE, COUPON, 20, qc.SafetyCovenant(40)),
    "Geske": qc.CouponBond(FACE, COUPON / FACE, MATURITIES),
    "Leland-Toft, issues of 20-year debt": qc.RolloverDebt(FACE, COUPON, 20).issue(),
}
for name, bond in bonds.items():
    qc.plot_credit_spreads(bond, MATURITIES, FIRM, left, label=name)
perpetual = qc.LelandEngine(FIRM).calculate(qc.PerpetualBond(COUPON))
left.axhline(1e4 * perpetual.credit_spread, color="grey", ls=":", label="Leland, perpetual")
left.set(title=f"Debt of {FACE} on assets of 100", ylim=(0, 160))
left.legend(frameon=False, loc="lower right")

for years in (2, 5, 20, None):
    engine = (qc.LelandToftEngine if years else qc.LelandEngine)(FIRM)
    if years:
        debts = [qc.RolloverDebt(face, 0, years) for face in np.linspace(1, 66, 30)]
        debts = [attrs.evolve(debt, coupon=qc.par_coupon(debt, engine)) for debt in debts]
    else:
        debts = [qc.PerpetualBond(coupon) for coupon in np.linspace(0.05, 8, 30)]
    results = [engine.calculate(debt) for debt in debts]
    label = f"{years}-year debt" if years else "perpetual debt"
    (line,) = right.plot(
        [r.value / r.firm_value for r in results], [r.firm_value for r in results], label=label
    )
    best = qc.optimal_capital_structure(engine, years)
    right.plot(best.leverage, best.firm_value, "o", color=line.get_color())
    print(f"{label}: best leverage {best.leverage:.1%}, firm value {best.firm_value:.2f}")
right.set(
    title="Firm value, with debt issued at par", xlabel="debt over firm value", ylabel="firm value"
)
right.legend(frameon=False)
figure.savefig("structural_models.png", dpi=80)
