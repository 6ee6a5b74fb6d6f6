"""Monte-Carlo studies of the method, forecasts of a run, and the paper's figures."""

from labseq.studies.forecast import Forecast, Timing, forecast, reachable_tolerance
from labseq.studies.monte_carlo import Summary, local_processes, study, write_rows
from labseq.studies.scenario import Scenario

__all__ = [
    "Forecast",
    "Scenario",
    "Summary",
    "Timing",
    "forecast",
    "local_processes",
    "reachable_tolerance",
    "study",
    "write_rows",
]
