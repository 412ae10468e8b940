"""Timing, and the row that each benchmark reports."""

import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import QuantLib as ql

ROOT = Path(__file__).parents[2]
RELEASE = "c668d27"


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    result: str
    target: str
    met: bool


def best_time(work, budget=1.5, least=3):
    """The best of several runs, after one to warm up."""
    work()
    times = []
    while len(times) < least or sum(times) < budget:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(*works, rounds=8):
    """The best time of each. They take turns, so that a slow spell of the machine hits them all."""
    turns = [[best_time(work, budget=0.2, least=1) for work in works] for _ in range(rounds)]
    return [min(times) for times in zip(*turns, strict=True)]


def shown(seconds):
    size, unit = next(
        (s, u)
        for s, u in ((1, "s"), (1e-3, "ms"), (1e-6, "us"), (1e-9, "ns"))
        if seconds >= s or u == "ns"
    )
    return f"{seconds / size:.3g} {unit}"


def faster(work, ours, peer, target):
    return Row(
        work,
        shown(ours),
        shown(peer),
        f"{peer / ours:,.1f}x faster",
        f"{target:g}x",
        peer / ours >= target,
    )


def at_most(work, ours, peer, target):
    return Row(
        work,
        shown(ours),
        shown(peer),
        f"{ours / peer:.2f}x the time",
        f"at most {target:g}x",
        ours / peer <= target,
    )


def memory(work, code, limit):
    """The peak resident size of a new process, imports included."""
    report = "print(next(x.split()[1] for x in open('/proc/self/status') if 'VmHWM' in x))"
    output = subprocess.check_output([sys.executable, "-c", f"{code}\n{report}"], cwd=ROOT)
    megabytes = int(output.split()[-1]) / 1000
    return Row(
        work,
        f"{megabytes:.0f} MB",
        "",
        f"{megabytes:.0f} MB",
        f"under {limit} MB",
        megabytes < limit,
    )


def flat_curve(rate):
    return ql.YieldTermStructureHandle(
        ql.FlatForward(0, ql.NullCalendar(), rate, ql.Actual365Fixed())
    )


def black_scholes(value, volatility, rate):
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(0, ql.NullCalendar(), volatility, ql.Actual365Fixed())
    )
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(value)), flat_curve(0), flat_curve(rate), surface
    )


def call_price(engine, strike):
    """A five-year call, by a QuantLib engine."""
    expiry = ql.Settings.instance().evaluationDate + 1825
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(expiry)
    )
    option.setPricingEngine(engine)
    return option.NPV()


def cheapest(price, settings, truth, allowed):
    """The first setting at which a method is accurate enough, and stays so at the next."""
    good = [abs(price(setting) - truth) <= allowed for setting in settings]
    return next(
        s for s, now, then in zip(settings, good, [*good[1:], True], strict=True) if now and then
    )


@cache
def yardstick():
    """A two-factor solve in C++, on the JDCEV paper's nodes and steps."""
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    model = ql.HestonModel(
        ql.HestonProcess(flat_curve(0.03), flat_curve(0), spot, 0.04, 1.5, 0.04, 0.3, -0.5)
    )
    return best_time(lambda: call_price(ql.FdHestonVanillaEngine(model, 1800, 65, 65), 100))


def repeated(work, count=200):
    """For work so short that the clock's own cost would show. ``work`` takes the count so far."""

    def many():
        for turn in range(count):
            work(turn)

    return many


def in_release(code):
    """What ``code`` prints under version 0.1.0, which is taken from the repository's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "qlcredit"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        return float(subprocess.check_output([sys.executable, "-c", code], cwd=folder))
