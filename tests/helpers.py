import numpy as np
import QuantLib as ql


def assert_within_estimate(results, truth, slack=0.0):
    assert abs(results.value - truth) <= results.error_estimate + slack, (results.value, truth)


def observed_orders(errors):
    """The orders shown by errors on grids that double."""
    errors = np.abs(errors)
    return np.log2(errors[:-1] / errors[1:])


def on(date, days_later=0):
    """Set the evaluation date, from ISO text."""
    day = ql.Settings.instance().evaluationDate = ql.DateParser.parseISO(date) + days_later
    return day


def priced(instrument, engine):
    instrument.set_pricing_engine(engine)
    return instrument
