import attrs
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import qlcredit as qc
from tests.hybrids import HIGH_YIELD
from tests.real_data import fit_tesla, tesla_options

ZEROS = [qc.ZeroCouponBond(70, years) for years in (0.5, 1, 3, 5, 10)]
STOCK = ["volatility_scale", "base_intensity", "variance_sensitivity", "elasticity"]


def prices(instruments, process):
    return [qc.engines_for(item, process)[0].calculate(item).value for item in instruments]


def test_nested_parameters_are_recovered_and_live_inputs_stay_live():
    rate = ql.SimpleQuote(0.05)
    truth = qc.JumpProcess(100, 0.2, rate, 0.4, qc.LognormalJumps(-0.3, 0.2))
    guess = attrs.evolve(truth, volatility=0.3, jumps=qc.LognormalJumps(-0.1, 0.2))
    fit = qc.calibrate(guess, ZEROS, prices(ZEROS, truth), ["volatility", "jumps.mean"])
    assert fit.parameters == pytest.approx({"volatility": 0.2, "jumps.mean": -0.3}, abs=1e-6)
    assert fit.process.rate is rate and fit.rms < 1e-6


def test_each_step_of_a_step_function_is_free():
    swaps = [qc.standard_cds(tenor, 0.01, 1e7) for tenor in ("1Y", "3Y", "5Y")]
    truth = qc.HazardRateProcess(qc.StepFunction([0, 1, 3], [0.01, 0.03, 0.02]), 0.03)
    upfronts = [qc.HazardRateEngine(truth).calculate(swap).upfront for swap in swaps]
    guess = attrs.evolve(truth, hazard=qc.StepFunction([0, 1, 3], [0, 0, 0]))
    fit = qc.calibrate(guess, swaps, None, "hazard", upfronts=upfronts)
    assert fit.process.hazard.values == pytest.approx([0.01, 0.03, 0.02], abs=1e-7)


def test_weights_bounds_and_labels():
    firm = qc.MertonProcess(100, 0.25, 0.05)
    quoted = pd.Series(prices(ZEROS, firm), list("abcde"))
    quoted["c"] -= 5
    bonds, guess = dict(zip("abcde", ZEROS, strict=True)), attrs.evolve(firm, volatility=0.5)
    weights = {"c": 0, "a": 1, "b": 1, "d": 1, "e": 1}
    fit = qc.calibrate(guess, bonds, quoted[::-1], "volatility", weights=weights)
    assert fit.process.volatility == pytest.approx(0.25) and fit.residuals[2] == pytest.approx(5)
    with pytest.warns(qc.FitWarning, match="bound"):
        fit = qc.calibrate(guess, bonds, quoted, "volatility", bounds={"volatility": (0.4, None)})
    assert fit.process.volatility == pytest.approx(0.4, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"free": ["sigma"]}, qc.InvalidInputError, "choose from.*volatility"),
        ({"prices": [60, 60]}, qc.InvalidInputError, "length"),
        ({"prices": [60, np.nan, 60, 50, 40]}, qc.InvalidInputError, "index 1"),
        ({"bounds": {"rate": (0, 1)}}, qc.InvalidInputError, "free does not"),
        ({"prices": [6000] * 5}, qc.ConvergenceError, "units"),
    ],
)
def test_bad_input(change, error, message):
    arguments = {"prices": [68, 66, 58, 51, 39], "free": ["volatility"]} | change
    with pytest.raises(error, match=message):
        qc.calibrate(qc.MertonProcess(100, 0.25, 0.05), ZEROS, **arguments)


def test_options_identify_what_swaps_alone_cannot():
    """Simulated quotes, with noise of 2 bp of the notional and 0.05% of the spot."""
    random = np.random.default_rng(0)
    swaps = [qc.CreditDefaultSwap(1, 0.05, np.arange(1, 4 * n + 1) / 4) for n in (1, 2, 3, 4, 5)]
    options = [qc.EquityOption("put", k, t) for k in (15, 22, 30, 40) for t in (0.5, 2)]
    quoted = prices(swaps + options, HIGH_YIELD) + random.normal(0, [2e-4] * 5 + [0.015] * 8)
    guess = qc.JDCEVProcess(30, 2.5, 0.02, 0.3, -0.5, 0.04, dividend_yield=0.02)
    both = qc.calibrate(guess, swaps + options, quoted, STOCK)
    with pytest.warns(qc.FitWarning):
        alone = qc.calibrate(guess, swaps, quoted[:5], STOCK)
    assert both.parameters["elasticity"] == pytest.approx(-0.6, abs=0.03) and not both.unidentified
    assert alone.standard_errors["elasticity"] > 5 * both.standard_errors["elasticity"]


@pytest.mark.filterwarnings("ignore::qlcredit.FitWarning")
def test_teslas_options(data):
    chain, middle, rate, spot = tesla_options(data)
    guess = qc.JDCEVProcess(spot, 0.45 * spot**0.5, 0.02, 0.2, -0.5, rate)
    assert len(middle) == 237 and fit_tesla(chain, middle, guess, STOCK)[1] < 0.036
