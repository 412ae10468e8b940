import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import attrs
import pandas as pd
import pytest
import QuantLib as ql

import qlcredit as qc
from tests.delay_cases import PAYING
from tests.jdcev_cases import HIGH_YIELD
from tests.schedules import SCHEDULES

FIGURES = ("value", "error_estimate", "default_probability", "credit_spread")


@attrs.frozen
class FatalOnce(qc.PricingEngine):
    """Kills the first worker that it runs in."""

    process: qc.MertonProcess
    marker: Path
    parent: int

    def calculate(self, instrument):
        if os.getpid() != self.parent and not self.marker.exists():
            self.marker.touch()
            os._exit(1)
        return qc.MertonClosedFormEngine(self.process).calculate(instrument)


def priced(instrument, engine):
    instrument.set_pricing_engine(engine)
    return instrument


@pytest.fixture
def book(sloped_curve, today, tmp_path):
    firms = [qc.MertonProcess(ql.SimpleQuote(90 + 10 * i), 0.3, sloped_curve) for i in range(4)]
    issuer, dated = attrs.evolve(HIGH_YIELD, rate=sloped_curve), list(SCHEDULES.values())
    return [
        *(
            priced(qc.ZeroCouponBond(70, today + 900 + i), qc.MertonClosedFormEngine(f))
            for i, f in enumerate(firms)
        ),
        *(priced(qc.CouponBond(100, 0.05, dates), qc.SpectralEngine(issuer)) for dates in dated),
        priced(
            qc.ZeroCouponBond(70, today + 900),
            FatalOnce(firms[0], tmp_path / "killed", os.getpid()),
        ),
        priced(qc.Equity(qc.CouponBond(70, 0.05, dated[0])), qc.GeskeEngine(firms[1])),
        priced(qc.CreditDefaultSwap(1e6, 0.01, dated[1]), qc.SpectralEngine(issuer)),
        priced(qc.ZeroCouponBond(70, 3), qc.MonteCarloEngine(firms[2], 2000)),
        priced(qc.ZeroCouponBond(70, 3), qc.ExponentialFVMEngine(PAYING)),
    ]


def test_rows_are_each_instruments_own_results_in_order(book):
    frame = pd.DataFrame(qc.price_all(iter(book)))
    assert frame["error"].isna().all()
    for name in FIGURES:
        assert list(frame[name]) == pytest.approx(
            [getattr(x.results(), name) for x in book], rel=1e-12
        )


def test_a_bad_instrument_loses_no_other(today):
    def perpetual(rate):
        return priced(qc.PerpetualBond(3), qc.LelandEngine(qc.MertonProcess(100, 0.2, rate)))

    firm = qc.MertonProcess(100, 0.2, 0.05)
    matured = priced(qc.ZeroCouponBond(70, today - 1), qc.MertonClosedFormEngine(firm))
    strict = priced(qc.ZeroCouponBond(70, 5), qc.ExponentialFVMEngine(firm, 1e-15))
    table = qc.price_all(
        [perpetual(0.05), perpetual(0), None, matured, qc.PerpetualBond(3), perpetual(0.06), strict]
    )
    assert [value is None for value in table["value"]] == [
        False,
        True,
        True,
        True,
        True,
        False,
        False,
    ]
    for error, words in zip(
        table["error"][1:5], ("rate must", "Instrument", "matured", "no engine"), strict=True
    ):
        assert words in error
    assert "missed its tolerance" in table["warning"][-1]
    assert qc.price_all([])["value"] == []


def test_formulas_share_one_call_and_an_issuer_one_solve(book, monkeypatch):
    calls = []
    for engine, name in (
        (qc.MertonClosedFormEngine, "_price_plain"),
        (qc.SpectralEngine, "_models"),
    ):
        original = getattr(engine, name)
        monkeypatch.setattr(
            engine, name, lambda *args, f=original, n=name: calls.append(n) or f(*args)
        )
    qc.price_all(book[:10])
    assert calls.count("_price_plain") == 1 and calls.count("_models") == 3


def test_threads(book):
    with ThreadPoolExecutor(2) as pool:
        assert qc.price_all(book, pool) == qc.price_all(book)


@pytest.mark.parametrize("killed", [False, True])
def test_a_process_pool_with_its_own_evaluation_date(book, tmp_path, killed):
    if not killed:
        (tmp_path / "killed").touch()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        table = qc.price_all(book, pool)
    assert (tmp_path / "killed").exists()
    assert table == qc.price_all(book)
    # Only the delay model's lambda cannot be sent to a pool that is alive.
    redone = int(str(table).splitlines()[-1].split()[0])
    assert redone > 1 if killed else redone == 1


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_with_a_worker_killed(book, tmp_path):
    from dask.distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        table = qc.price_all(book, client.get_executor())
    assert (tmp_path / "killed").exists()
    assert table == qc.price_all(book)
    assert "priced here" not in str(table)


LONG_RUN = """
import qlcredit as qc
bond = qc.ZeroCouponBond(70, 5)
bond.set_pricing_engine(qc.MonteCarloEngine(qc.MertonProcess(100, 0.2, 0.05), 10**9))
print("ready", flush=True)
bond.npv()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal and SIGINT")
@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_on_a_terminal_only_and_an_interrupt_stops_the_work(terminal):
    import pty
    import termios

    reader, writer = pty.openpty() if terminal else os.pipe()
    if terminal:
        termios.tcsetwinsize(writer, (24, 80))
    script = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n{LONG_RUN}"
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=writer
    ) as child:
        child.stdout.readline()
        time.sleep(2)
        child.send_signal(signal.SIGINT)
        try:
            child.wait(timeout=15)  # the whole run would take over a minute
        finally:
            child.kill()
    shown = os.read(reader, 100_000)
    os.close(reader), os.close(writer)
    assert b"KeyboardInterrupt" in shown or child.returncode == -signal.SIGINT
    assert (b"simulating:" in shown) == terminal


def test_quantlibs_instruments_and_doubtful_quotes(sloped_curve, today):
    native = ql.ZeroCouponBond(0, ql.NullCalendar(), 100, today + 1000)
    native.setPricingEngine(ql.DiscountingBondEngine(ql.YieldTermStructureHandle(sloped_curve)))
    rate = ql.SimpleQuote(0.05)
    ours = priced(
        qc.ZeroCouponBond(70, 1), qc.MertonClosedFormEngine(qc.MertonProcess(100, 0.2, rate))
    )
    rate.setValue(5.25)
    table = qc.price_all([native, ours])
    assert table["value"][0] == native.NPV()
    assert "percent" in table["warning"][1]
