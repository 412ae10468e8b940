"""The files that each add a model to ``MonteCarloEngine``."""

from qlcredit.engines.hazard import simulation as hazard_times
from qlcredit.engines.simulation import firm_experiment, jdcev_paths, operating_paths

__all__ = ["firm_experiment", "hazard_times", "jdcev_paths", "operating_paths"]
