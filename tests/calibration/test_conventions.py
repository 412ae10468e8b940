"""The fits share one interface, and the older names and orders of arguments still work."""

import numpy as np
import pytest

import qlcredit as qc

SWAPS = qc.par_swaps([1, 3, 5, 10], [0.0110, 0.0135, 0.0155, 0.0200])
DISCOUNTS = [0.9680, 0.9335, 0.8243, 0.6597, 0.4157], [1, 2, 5, 10, 20]
HISTORY = {
    "year": range(2018, 2025),
    "value": [100, 112, 95, 120, 131, 125, 140],
    "volatility": [0.26, 0.23, 0.31, 0.22, 0.20, 0.22, 0.19],
    "revenue": [1010, 1080, 930, 1120, 1260, 1240, 1330],
    "expenses": [930, 985, 905, 1010, 1150, 1160, 1200],
}
FITS = {
    "merton": lambda: qc.fit_merton(30 + np.sin(np.arange(100.0)), 70, 0.03),
    "flows": lambda: qc.fit_flows(HISTORY),
    "delay": lambda: qc.fit_delay(HISTORY, rate=0.03),
    "vasicek": lambda: qc.fit_vasicek(*DISCOUNTS, fixed={"volatility": 0.01}),
    "hazard": lambda: qc.bootstrap_hazard(["1Y", "5Y"], [0.01, 0.02], 0.03),
}


@pytest.mark.parametrize("name", FITS)
def test_every_fit_reports_alike(name):
    fit = FITS[name]()
    assert isinstance(fit, qc.FitReport) and fit.converged and not fit.at_bounds
    assert fit.summary()["parameter"] == list(fit.parameters)
    assert fit.rms == pytest.approx(np.sqrt(np.mean(fit.residuals**2)))
    assert fit.confidence_intervals.keys() == fit.standard_errors.keys()
    for parameter, (low, high) in fit.confidence_intervals.items():
        assert low < fit.parameters[parameter] < high


def test_jdcev_takes_the_processs_names_and_the_papers_symbols():
    names = {"volatility_scale": 0.3, "variance_sensitivity": 0.1, "elasticity": -0.3}
    symbols = {"a1": 0, "a2": 0.3, "c": 0.1, "beta": -0.3}
    by_name, by_symbol = (qc.calibrate_jdcev(SWAPS, 0.03, fixed=x) for x in (names, symbols))
    assert by_name.parameters == by_symbol.parameters and "elasticity" in by_name.parameters
    assert by_name.standard_errors.get("base_intensity") == by_symbol.standard_errors["b2"]
    with pytest.raises(qc.InvalidInputError, match="each parameter once"):
        qc.calibrate_jdcev(SWAPS, 0.03, fixed={"c": 0.1, "variance_sensitivity": 0.2})

    guess = qc.JDCEVProcess(1, 0.3, 0.01, 0.2, -0.3, 0.03)
    fit = qc.calibrate(guess, SWAPS[:1], None, ["c"], bounds={"c": (0, 1)})
    assert fit.parameters["c"] == fit.process.variance_sensitivity != 0.2


def test_an_engine_may_come_last():
    engine = qc.LelandToftEngine(qc.MertonProcess(100, 0.2, 0.075, 0.07, 0.35, 0.5))
    best = qc.optimal_capital_structure(5, engine)
    assert best == qc.optimal_capital_structure(engine, 5)
    orders = (best.debt, engine), (engine, best.debt)
    last, first = (qc.survival_term_structure(*pair, years=5) for pair in orders)
    assert last.survivalProbability(4.0) == first.survivalProbability(4.0) < 1
