"""No price is stale, however the market is reached and whenever it moves."""

import functools
import pickle
import threading
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import qlcredit as qc
from tests.helpers import priced
from tests.isda import quantlib_bootstrap

GLOBAL_QUOTE = ql.SimpleQuote(0.01)


def global_intensity(time):
    return GLOBAL_QUOTE.value()


def flat(rate):
    quote = rate if isinstance(rate, ql.Quote) else ql.SimpleQuote(rate)
    return ql.FlatForward(0, ql.NullCalendar(), ql.QuoteHandle(quote), ql.Actual365Fixed())


def swap_on(intensity):
    engine = qc.SpectralEngine(qc.JDCEVProcess(30, 0, intensity, 0, -1, 0.03))
    return priced(qc.CreditDefaultSwap(1e7, 0.01, [1, 2, 3]), engine)


def zero_on(rate):
    return priced(
        qc.ZeroCouponBond(70, 5), qc.MertonClosedFormEngine(qc.MertonProcess(100, 0.25, rate))
    )


class Reader:
    def __init__(self, quote):
        self.quote = quote

    def __call__(self, time):
        return self.quote.value()


def through_a_curve(quote):
    curve = ql.FlatHazardRate(0, ql.NullCalendar(), ql.QuoteHandle(quote), ql.Actual365Fixed())
    return lambda time: curve.hazardRate(time)


@pytest.mark.parametrize(
    "hide",
    [
        lambda quote: functools.partial(lambda source, time: source.value(), quote),
        Reader,
        lambda quote: np.vectorize(Reader(quote)),
        lambda quote: (lambda box: lambda time: box.quote.value())(
            types.SimpleNamespace(quote=quote)
        ),
        lambda quote: (lambda box: lambda time: box.iloc[0].value())(pd.Series([quote])),
        through_a_curve,
    ],
)
def test_a_hidden_quote_is_followed(hide):
    quote = ql.SimpleQuote(0.01)
    swap = swap_on(hide(quote))
    assert swap.npv() == pytest.approx(swap_on(0.01).npv())
    quote.setValue(0.05)
    other = priced(swap.snapshot(), swap.pricing_engine)
    assert [swap.npv(), other.npv()] == pytest.approx([swap_on(0.05).npv()] * 2)


def test_a_quote_that_moves_during_a_solve_is_not_lost(monkeypatch):
    assets, calculate = ql.SimpleQuote(100), qc.ExponentialFVMEngine._price
    bond = priced(
        qc.ZeroCouponBond(70, 5), qc.ExponentialFVMEngine(qc.MertonProcess(assets, 0.25, 0.05))
    )

    def interrupted(engine, instrument):
        results = calculate(engine, instrument)
        mover = threading.Thread(target=assets.setValue, args=[60])
        mover.start()
        mover.join()
        return results

    monkeypatch.setattr(qc.ExponentialFVMEngine, "_price", interrupted)
    assert bond.npv() > bond.npv() + 1


@pytest.mark.parametrize("is_observed", [True, False])
def test_a_relink_that_quantlib_does_not_announce(is_observed):
    handle = ql.RelinkableYieldTermStructureHandle()
    handle.linkTo(flat(0.03), is_observed)
    bond = zero_on(handle)
    assert bond.npv() == pytest.approx(bond.results().value)
    ql.ObservableSettings.instance().disableUpdates(False)
    try:
        handle.linkTo(flat(0.06), is_observed)
        found = [bond.npv(), bond.results().value, zero_on(handle).results().value]
    finally:
        ql.ObservableSettings.instance().enableUpdates()
    assert found == pytest.approx([zero_on(0.06).npv()] * 3)


def test_a_floaters_coupons_follow_an_unannounced_relink(today):
    handle = ql.RelinkableYieldTermStructureHandle(flat(0.03))
    dates = ql.MakeSchedule(today + 7, today + 1833, ql.Period("6M"))
    theirs = ql.FloatingRateBond(0, 100, dates, ql.Euribor6M(handle), ql.Actual360())
    bond = priced(qc.CashFlowBond(theirs), qc.HazardRateEngine(qc.HazardRateProcess(0, handle)))
    assert bond.npv() == pytest.approx(100, abs=0.2)
    ql.ObservableSettings.instance().disableUpdates(False)
    handle.linkTo(flat(0.06))
    ql.ObservableSettings.instance().enableUpdates()
    assert bond.npv() == pytest.approx(100, abs=0.2)


def test_changing_a_returned_array_changes_no_later_price():
    bond = zero_on([0.03, 0.05])
    for read in (bond.npv, lambda: bond.results().value):
        position = read()
        position *= 1000
        assert read().max() < 70


MOVES = st.tuples(
    st.sampled_from(["assets", "rate", "hazard", "relink", "date", "read"]), st.integers(0, 2)
)


@given(st.lists(MOVES, max_size=12))
def test_moves_and_reads_in_any_order_against_fresh_objects(moves):
    start = ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2025)
    quotes = {
        name: ql.SimpleQuote(x) for name, x in (("assets", 100), ("rate", 0.03), ("hazard", 0.02))
    }
    sloped = ql.ZeroCurve(
        [start, start + 400, start + 4000], [0.01, 0.02, 0.04], ql.Actual365Fixed()
    )
    curves = [flat(quotes["rate"]), sloped, flat(0.0)]
    handle = ql.RelinkableYieldTermStructureHandle(curves[0])

    def book(assets, hazard, curve):
        firm, issuer = qc.MertonProcess(assets, 0.25, curve), qc.HazardRateProcess(hazard, curve)
        bond = qc.ZeroCouponBond(70, start + 900)
        call = qc.CallableBond(bond, qc.CallProvision(66, start + 400))
        return [
            priced(qc.ZeroCouponBond(70, start + 900), qc.MertonClosedFormEngine(firm)),
            priced(qc.Equity(bond), qc.MertonClosedFormEngine(firm)),
            priced(qc.CreditDefaultSwap(100, 0.01, [1, 2]), qc.HazardRateEngine(issuer)),
            priced(call, qc.HybridEngine(issuer)),
        ]

    live, link = book(quotes["assets"], quotes["hazard"], handle), curves[0]
    for move, size in [("read", 0), *moves, ("read", 0), ("read", 1)]:
        if move in quotes:
            quotes[move].setValue(quotes[move].value() * (0.9 + 0.1 * size))
        elif move == "relink":
            handle.linkTo(link := curves[size])
        elif move == "date":
            ql.Settings.instance().evaluationDate = start + 20 * size
        else:
            curve = quotes["rate"].value() if link is curves[0] else link
            fresh = book(quotes["assets"].value(), quotes["hazard"].value(), curve)
            found = [item.results().value if size else item.npv() for item in live]
            assert found == pytest.approx([item.results().value for item in fresh], rel=1e-7)


def test_a_worker_prices_on_this_processes_quotes():
    with ProcessPoolExecutor(1) as pool:
        pool.submit(pickle.dumps, 0).result()  # the worker now has its own copy of the quote
        GLOBAL_QUOTE.setValue(0.05)
        table = qc.price_all([swap_on(global_intensity)], executor=pool)
    assert table["value"][0] == pytest.approx(swap_on(0.05).npv())


def test_cancelled_work_is_done_here():
    class Closing(ThreadPoolExecutor):
        def submit(self, work, *arguments):
            future = super().submit(work, *arguments)
            self.shutdown(wait=False, cancel_futures=True)
            return future

    pool, busy = Closing(1), threading.Event()
    ThreadPoolExecutor.submit(pool, busy.wait)
    table = qc.price_all([swap_on(0.01), swap_on(0.02)], executor=pool)
    busy.set()
    assert table["value"] == pytest.approx([swap_on(0.01).npv(), swap_on(0.02).npv()])


def test_polars_takes_a_book_of_scalars_and_arrays():
    assert len(pl.DataFrame(qc.price_all([zero_on(0.03), zero_on([0.03, 0.05])]))) >= 2


def test_a_perpetual_needs_a_curve_that_lasts(today):
    short = ql.ZeroCurve([today, today + 365], [0.05, 0.05], ql.Actual365Fixed())
    with pytest.raises(qc.InvalidInputError, match="enableExtrapolation"):
        qc.LelandEngine(qc.MertonProcess(100, 0.25, short)).calculate(qc.PerpetualBond(3))


@pytest.mark.parametrize("seed", range(3))
def test_a_simulated_sensitivity_says_how_wrong_it_may_be(seed):
    firm = qc.MertonProcess(100, 0.25, 0.05, bankruptcy_cost=0.3)
    exact, simulated = (
        qc.sensitivities(priced(qc.ZeroCouponBond(70, 5), engine))
        for engine in (qc.MertonClosedFormEngine(firm), qc.MonteCarloEngine(firm, seed=seed))
    )
    for name in ("payout_rate", "volatility", "asset_value"):
        assert (
            abs(simulated[name] - exact[name]) <= simulated.error_estimates[name] < abs(exact[name])
        )


@pytest.mark.filterwarnings("ignore::qlcredit.RecoveryWarning")
def test_one_firm_at_its_barrier_blanks_no_delta():
    firms = qc.MertonProcess([100, 60.0001, 60], 0.25, 0.05, bankruptcy_cost=0.3)
    bond = priced(qc.ZeroCouponBond(70, 5, qc.SafetyCovenant(60)), qc.BlackCoxEngine(firms))
    assert np.all(qc.sensitivities(bond).delta > 0)


def test_risk_to_the_quotes_behind_a_bootstrap():
    quotes = {tenor: ql.SimpleQuote(0.01) for tenor in ("1Y", "3Y", "5Y")}
    curve = ql.YieldTermStructureHandle(flat(0.03))
    issuer = qc.HazardRateProcess(quantlib_bootstrap(quotes, quotes.values(), curve), curve)
    swap = priced(qc.standard_cds("3Y", 0.01, 1e7), qc.HazardRateEngine(issuer))
    risk = qc.sensitivities(swap, quotes=quotes)
    annuity = swap.results().risky_annuity
    assert [risk[tenor] / 1e7 for tenor in quotes] == pytest.approx([0, annuity, 0], abs=1e-4)
    assert [quote.value() for quote in quotes.values()] == [0.01] * 3
    assert qc.sensitivities([swap, swap], quotes=quotes)["3Y"] == pytest.approx([risk["3Y"]] * 2)


def test_printing_results_starts_no_solve():
    results = swap_on(0.01).results()
    assert "solved when read" in repr(results) and "fair_spread" in dir(results)
