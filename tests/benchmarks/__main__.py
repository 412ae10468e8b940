"""Usage: python -m tests.benchmarks [NAME ...], to run only those with these in their names."""

import sys

import qlcredit as qc
from tests.benchmarks import desk, hybrids, live_market, other_models, panels, structural, survey
from tests.benchmarks.harness import Row

rows = [
    row
    for module in (structural, panels, other_models, live_market, desk, hybrids, survey)
    for benchmark in module.BENCHMARKS
    if not sys.argv[1:] or any(name in benchmark.__name__ for name in sys.argv[1:])
    for row in benchmark()
]
columns = dict(zip(Row._fields, zip(*rows, strict=True), strict=True))
columns["met"] = ["yes" if met else "NO" for met in columns["met"]]
print(qc.ResultTable(columns))
