"""Calibrate a real firm from four public figures, then price its debt and equity three ways.

The firm is Carnival Corporation at the end of its 2022 fiscal year. The figures are rounded, in
dollars: debt from its annual report, market value and volatility from its share price.
"""

import qlcredit as qc

EQUITY, EQUITY_VOLATILITY = 11.7e9, 0.80
DEBT, RATE, YEARS = 35.9e9, 0.04, 5

firm = qc.calibrate_merton(EQUITY, EQUITY_VOLATILITY, DEBT, RATE, maturity=YEARS)
print(f"Assets ${firm.asset_value / 1e9:.1f}bn, with a volatility of {firm.volatility:.1%}")

bond = qc.ZeroCouponBond(face=DEBT, maturity=YEARS)
bond.set_pricing_engine(qc.MertonClosedFormEngine(firm))
results = bond.results()
print(f"Debt ${results.value / 1e9:.1f}bn, at a spread of {results.credit_spread * 1e4:.0f} bp")
print(f"Risk-neutral probability of default in {YEARS} years: {results.default_probability:.1%}")

print(f"\nThe debt\n{qc.cross_check(bond, firm)}")
print(f"\nThe equity\n{qc.cross_check(qc.Equity(bond), firm)}")
