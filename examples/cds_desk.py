"""From CDS quotes to a hazard curve, a trade's cash settlement, its CS01 and a bond's basis.

The quotes are made up, in the shape of UniCredit's in January 2017. The figure goes to the current
folder.
"""

import QuantLib as ql

import qlcredit as qc

SCREEN = {"6M": 60, "1Y": 75, "2Y": 90, "3Y": 110, "4Y": 135, "5Y": 160, "7Y": 185, "10Y": 200}
ZERO_RATES = {0: -0.003, 2: -0.002, 5: 0.001, 10: 0.008, 30: 0.015}

today = ql.Settings.instance().evaluationDate = ql.Date(23, 1, 2017)
nodes = [today + ql.Period(years, ql.Years) for years in ZERO_RATES]
curve = ql.ZeroCurve(nodes, list(ZERO_RATES.values()), ql.Actual365Fixed())
quotes = {tenor: ql.SimpleQuote(spread / 1e4) for tenor, spread in SCREEN.items()}
fit = qc.bootstrap_hazard(None, quotes, curve)
engine = qc.HazardRateEngine(fit.process)
print(qc.ResultTable({"tenor": fit.parameters, "hazard": fit.hazards}, {"hazard": ".2%"}))

trade = qc.standard_cds("6Y", coupon=0.01, notional=25e6, side="seller")
trade.set_pricing_engine(engine)
print(f"\nSix years, sold: {trade.upfront():.3%} upfront, settles {trade.cash_settlement():,.2f}")
print(qc.sensitivities(trade, quotes))

coupon_dates = ql.MakeSchedule(ql.Date(4, 3, 2016), ql.Date(4, 3, 2022), ql.Period("1Y"))
senior = qc.CashFlowBond(ql.FixedRateBond(2, 100, coupon_dates, [0.02], ql.Actual365Fixed()))
senior.set_pricing_engine(engine)
print(f"\nThe 2% bond is worth {senior.quoted_price():.3f} on this curve.")
print(f"At 100.50 its basis is {1e4 * senior.cds_basis(100.5):.1f} bp.")

ax = qc.plot_credit_spreads(trade, range(1, 11), label="par spread of a new swap")
ax.plot(senior.horizon(), 1e4 * senior.z_spread(100.5), "s", label="the bond's z-spread")
ax.legend()
ax.figure.savefig("cds_desk.png", dpi=80)
