"""From CDS quotes, to a calibrated JDCEV model, to a dated bond's price, and back into QuantLib.

The quotes are simulated. The figure goes to the current folder.
"""

import QuantLib as ql
from matplotlib import pyplot

import qlcredit as qc

today = ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2025)
curve = qc.par_yield_curve([0.5, 1, 2, 5, 10], [0.043, 0.042, 0.0425, 0.044, 0.046])
swaps = qc.par_swaps(
    [1, 2, 3, 4, 5, 7, 10], [0.0065, 0.0088, 0.0114, 0.0138, 0.0157, 0.0181, 0.0198]
)

# Quotes cannot identify six parameters: hold three, and take the stock's volatility as a target.
held = {"b1": 0, "c": 0.1, "beta": -1}
smooth = qc.calibrate_jdcev(swaps, curve, spot=40, fixed=held, stock_volatility=0.25)
print(
    f"Least squares: {1e4 * smooth.rms:.1f} bp",
    {n: round(x, 4) for n, x in smooth.parameters.items()},
)

# Steps in the base intensity then match every quote, on a stock that leaves them room.
exact = qc.bootstrap_jdcev(swaps, qc.JDCEVProcess(40, 0.18 * 40, 0, 0.1, -1, curve))
print(f"Bootstrap: {1e4 * exact.rms:.4f} bp")

schedule = ql.MakeSchedule(
    ql.Date(1, 9, 2022), ql.Date(1, 9, 2031), ql.Period("6M"), calendar=ql.TARGET()
)
day_counter = ql.Thirty360(ql.Thirty360.BondBasis)
bond = qc.CouponBond(100, 0.055, schedule, day_counter)
bond.set_pricing_engine(qc.SpectralEngine(exact.process))
print(f"Clean {bond.clean_price():.4f}, accrued {bond.accrued_interest():.4f}")
print(f"Yield {bond.bond_yield(frequency=2):.3%}, z-spread {1e4 * bond.z_spread():.1f} bp")

survival = ql.DefaultProbabilityTermStructureHandle(qc.survival_term_structure(exact.process))
twin = ql.FixedRateBond(0, 100, schedule, [0.055], day_counter)
twin.setPricingEngine(ql.RiskyBondEngine(survival, 0.4, ql.YieldTermStructureHandle(curve)))
print(f"Dirty {bond.NPV():.4f}; QuantLib's RiskyBondEngine on the exported curve {twin.NPV():.4f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
for name, fit in (("least squares", smooth), ("bootstrap", exact)):
    qc.plot_fit(fit, left, label=name).set(ylabel="CDS spread (%)")
    qc.plot_survival(bond, [n / 2 for n in range(1, 21)], fit.process, right, label=name)
figure.savefig("cds_to_bond.png", dpi=80)
