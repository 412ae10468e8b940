"""JDCEV, the delay model, the operating model and whole books."""

import itertools
import warnings

import attrs
import numpy as np
import QuantLib as ql

import qlcredit as qc
from tests import delay_cases as delay
from tests import operating_cases as operating
from tests.benchmarks.harness import (
    at_most,
    best_time,
    best_times,
    black_scholes,
    call_price,
    cheapest,
    faster,
    flat_curve,
    memory,
    yardstick,
)
from tests.benchmarks.peers import crank_nicolson_equity, operating_face
from tests.jdcev_cases import JPM, JPM_BOND, PAPER


def galerkin():
    engine = qc.LagrangeGalerkinEngine(JPM, discretization=qc.Q2Characteristics(32, 360))
    seconds = best_time(lambda: engine.calculate(JPM_BOND), least=2)
    yield at_most("JPM bond, Lagrange-Galerkin 32 x 360 / Heston", seconds, yardstick(), 10)
    code = (
        "from tests.jdcev_cases import *\n"
        "qc.LagrangeGalerkinEngine(JPM, discretization=qc.Q2Characteristics()).calculate(JPM_BOND)"
    )
    yield memory("the same", code, 500)


def spectral():
    def price(bonds):
        engine = qc.SpectralEngine(JPM)
        return [engine.calculate(bond).value for bond in bonds]

    assert abs(price([JPM_BOND])[0] - PAPER[1][2]) < 1e-5
    yield faster(
        "JPM bond to 1e-5, spectral / Heston", best_time(lambda: price([JPM_BOND])), yardstick(), 25
    )
    bonds = [
        qc.CouponBond(100, 0.04, np.arange(years, 0, -0.5)) for years in np.linspace(0.5, 10, 100)
    ]
    times = best_times(lambda: price(bonds), lambda: price(bonds[-1:]))
    yield at_most("100 bonds to 10 years, spectral / the longest", *times, 5)


def swap_calibration():
    """Simulated quotes, of the size and shape of a European bank's."""
    swaps = qc.par_swaps(
        [0.5, 1, 2, 3, 4, 5, 7, 10], np.array([60, 72, 90, 112, 135, 158, 184, 200]) / 1e4
    )
    warnings.simplefilter("ignore", qc.FitWarning)
    for name, rate in (
        ("a curve", flat_curve(0.005)),
        ("Vasicek", qc.VasicekProcess(-0.003, 0.1, 0.025, 0.007)),
    ):
        assert qc.calibrate_jdcev(swaps, rate).rms < 3e-4
        seconds = best_time(lambda rate=rate: qc.calibrate_jdcev(swaps, rate), least=2)
        yield at_most(f"six-parameter CDS fit, on {name} / Heston", seconds, yardstick(), 5)


def delay_paths():
    process, bond = black_scholes(100, 0.25, 0.04), qc.ZeroCouponBond(70, 5)
    peer = best_time(
        lambda: call_price(
            ql.MCEuropeanEngine(process, "pr", 250, requiredSamples=20_000, seed=1), 70
        )
    )
    for name, firm, target in (("within", delay.FIRM, 15), ("beyond", delay.SHORT, 8)):
        engine = qc.DelayEulerEngine(firm, 500_000, discretization=qc.ThetaEuler(1, 50))
        ours = best_time(lambda engine=engine: engine.calculate(bond))
        yield faster(
            f"a path-step {name} the delay / MCEuropeanEngine", ours / 125e6, peer / 5e6, target
        )


def delay_pde():
    truth = 37.217009918711

    def ours(tolerance):
        return qc.ExponentialFVMEngine(delay.PAYING, tolerance).calculate(delay.COUPON_EQUITY).value

    def peer(grid):
        return crank_nicolson_equity(lambda t: delay.g(100 + 4 * (t - 9.5)), *grid)

    tolerance = cheapest(ours, [1e-4, 1e-5, 1e-6, 1e-7], truth, 1e-6 * truth)
    # Space and time must each be good enough: a lucky cancellation is no method.
    cells = cheapest(
        lambda n: peer((n, 3200)), [500, 1000, 1500, 2000, 3000, 4000], truth, 1e-6 * truth
    )
    steps = cheapest(
        lambda n: peer((cells, n)),
        [50, 100, 200, 300, 400, 600, 800, 1200],
        peer((cells, 3200)),
        1e-6 * truth,
    )
    work = f"cash_payout to 1e-6 / Crank-Nicolson {cells} x {steps}"
    yield faster(work, *best_times(lambda: ours(tolerance), lambda: peer((cells, steps))), 10)


def delay_memory():
    code = (
        "import numpy as np, qlcredit as qc\n"
        "firm = qc.DelayProcess(100, 5, lambda v: 0.2 + np.minimum(v, 300) / 3000, 0.04)\n"
        "engine = qc.DelayEulerEngine(firm, 10**6, 0, qc.ThetaEuler(1, 250))\n"
        "engine.calculate(qc.ZeroCouponBond(70, 10))"
    )
    yield memory("1e6 paths of 2,500 steps, beyond the delay", code, 500)


def operating_faces():
    prices = np.arange(1, 11) / 100

    def ours():
        firms = (attrs.evolve(operating.FIRM, price_of_risk=price) for price in prices)
        return [qc.fair_face(500, 5, qc.OperatingQuadratureEngine(firm)) for firm in firms]

    def peer():
        return [operating_face(price) for price in prices]

    np.testing.assert_allclose(ours(), peer(), rtol=1e-8)
    yield faster("the ten faces of Table 2 / quad and brentq", *best_times(ours, peer), 50)


def book():
    def mixed(count):
        random, items = np.random.default_rng(0), []
        issuers = [qc.SpectralEngine(attrs.evolve(JPM, spot=spot)) for spot in (0.8, 1, 1.2)]
        for kind in itertools.islice(itertools.cycle(range(100)), count):
            firm = qc.MertonProcess(random.uniform(80, 200), random.uniform(0.1, 0.4), 0.04)
            years = random.uniform(1, 10)
            item, engine = qc.ZeroCouponBond(70, years), qc.MertonClosedFormEngine(firm)
            if kind < 15:
                item, engine = qc.CouponBond(100, 0.04, np.arange(years, 0, -1)), issuers[kind % 3]
            elif kind < 35:
                item, engine = (
                    qc.ContinuousCouponBond(70, 3, years, qc.SafetyCovenant(50)),
                    qc.BlackCoxEngine(firm),
                )
            elif kind < 45:
                item, engine = qc.PerpetualBond(3), qc.LelandEngine(firm)
            elif kind < 47:
                engine = qc.ExponentialFVMEngine(firm)
            item.set_pricing_engine(engine)
            items.append(item)
        return items

    large, small = mixed(10_000), mixed(1_000)
    assert not any(qc.price_all(large)["error"])
    times = (
        best_time(lambda items=items: qc.price_all(items), least=2) for items in (large, small)
    )
    yield at_most("a mixed book of 10,000 / of 1,000", *times, 12)


BENCHMARKS = [
    galerkin,
    spectral,
    swap_calibration,
    delay_paths,
    delay_pde,
    delay_memory,
    operating_faces,
    book,
]
