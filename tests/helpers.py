import numpy as np


def assert_within_estimate(results, truth, slack=0.0):
    assert abs(results.value - truth) <= results.error_estimate + slack, (results.value, truth)


def observed_orders(errors):
    """The orders shown by errors on grids that double."""
    errors = np.abs(errors)
    return np.log2(errors[:-1] / errors[1:])
