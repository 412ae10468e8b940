"""A desk's loop: a quote moves, and prices and risk follow."""

import inspect
import time
import warnings

import numpy as np
import QuantLib as ql

import qlcredit as qc
from tests.benchmarks.harness import (
    Row,
    at_most,
    best_times,
    faster,
    in_release,
    memory,
    repeated,
    shown,
)
from tests.helpers import priced
from tests.hybrids import HIGH_YIELD_ON_VASICEK
from tests.sweep.cases import case

HARD_PDE_CASES = {
    "Merton, coupon bond": (197, 241, 352, 583),
    "Delay (within), zero": (198, 357, 391, 550),
    "Delay (within), continuous coupon": (191,),
}


def ticks():
    assets, rate = ql.SimpleQuote(100), ql.SimpleQuote(0.05)
    market = 0, ql.NullCalendar()
    curve = ql.YieldTermStructureHandle(
        ql.FlatForward(*market, ql.QuoteHandle(rate), ql.Actual365Fixed())
    )
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(*market, 0.25, ql.Actual365Fixed())
    )
    expiry = ql.Settings.instance().evaluationDate + 1825
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, 70), ql.EuropeanExercise(expiry)
    )
    process = ql.BlackScholesProcess(ql.QuoteHandle(assets), curve, surface)
    option.setPricingEngine(ql.AnalyticEuropeanEngine(process))
    firm = qc.MertonProcess(assets, 0.25, curve)
    bond = priced(qc.ZeroCouponBond(70, expiry), qc.MertonClosedFormEngine(firm))
    np.testing.assert_allclose(bond.npv(), 100 - option.NPV(), rtol=1e-12)
    for name, quote in (("asset", assets), ("curve's", rate)):

        def tick(price, quote=quote, level=quote.value()):  # noqa: B008
            return repeated(lambda turn: (quote.setValue(level * (1 + 1e-6 * turn)), price()))

        ours, peer = np.array(best_times(tick(bond.npv), tick(option.NPV))) / 200
        yield at_most(f"a Merton zero after its {name} quote moves / VanillaOption", ours, peer, 5)


def risk():
    cases = {
        "a JDCEV bond on Vasicek": lambda: priced(
            qc.CouponBond(100, 0.08, np.arange(1, 21) / 2), qc.SpectralEngine(HIGH_YIELD_ON_VASICEK)
        ),
        "a Geske bond of 20 payments": lambda: priced(
            qc.CouponBond(70, 0.06, np.arange(1, 21) / 2),
            qc.GeskeEngine(qc.MertonProcess(100, 0.25, 0.05)),
        ),
    }
    for name, new in cases.items():
        times = best_times(lambda new=new: qc.sensitivities(new()), lambda new=new: new().npv())
        yield at_most(f"all sensitivities of {name} / its price", *times, 6)


def seconds_an_instrument(count):
    """It runs under version 0.1.0 too, and so stands alone."""
    from time import perf_counter

    import numpy as np

    import qlcredit as qc

    book, times = [], []
    terms = np.random.default_rng(0).uniform([80, 0.1, 1], [200, 0.5, 10], (count, 3))
    for assets, volatility, years in terms.tolist():
        book.append(qc.ZeroCouponBond(70, years))
        firm = qc.MertonProcess(assets, volatility, 0.04)
        book[-1].set_pricing_engine(qc.MertonClosedFormEngine(firm))
    for _ in range(3):
        start = perf_counter()
        qc.price_all(book)
        times.append(perf_counter() - start)
    return min(times) / count


def formula_book():
    source = inspect.getsource(seconds_an_instrument)
    released = in_release(f"{source}\nprint(seconds_an_instrument(10**4))")
    for count in (10**4, 10**5):
        work = f"price_all on formulas, one of {count:,} / version 0.1.0, one of 10,000"
        yield faster(work, seconds_an_instrument(count), released, 5)


def spreads_of_many_firms():
    firms = "qc.MertonProcess(np.linspace(60, 200, {}), 0.25, 0.05, 0.02, 0.3, 0.4)"
    for engine, debt in (
        ("MertonClosedFormEngine", "ContinuousCouponBond(70, 4, 10)"),
        ("LelandToftEngine", "RolloverDebt(50, 4, 10)"),
    ):
        code = f"qc.{engine}({firms}).calculate(qc.{debt})"
        value, spread = (
            compile(code.format(10**6) + end, "", "eval") for end in ("", ".credit_spread")
        )
        times = best_times(lambda code=spread: eval(code), lambda code=value: eval(code), rounds=2)
        yield at_most(f"credit_spread of 1e6 {debt.split('(')[0]} / their value", *times, 10)
        script = f"import numpy as np, qlcredit as qc\n{code.format(10**7)}.credit_spread"
        yield memory("the same for 1e7 firms", script, 2000)


def slowest_pde_case():
    """Of the cases in the sweep that the PDE engine refines furthest."""
    times = []
    for family, indices in HARD_PDE_CASES.items():
        for process, instrument in (case(family, index) for index in indices):
            start = time.perf_counter()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", qc.QlcreditWarning)
                qc.ExponentialFVMEngine(process).calculate(instrument)
            times.append(time.perf_counter() - start)
    worst = shown(max(times))
    yield Row(
        "the PDE engine's slowest case in the sweep", worst, "", worst, "4 s", max(times) <= 4
    )


BENCHMARKS = [ticks, risk, formula_book, spreads_of_many_firms, slowest_pde_case]
