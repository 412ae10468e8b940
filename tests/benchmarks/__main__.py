"""Usage: python -m tests.benchmarks [NAME ...], to run only those with these in their names."""

import sys

import qlcredit as qc
from tests.benchmarks import other_models, structural
from tests.benchmarks.harness import Row

rows = [
    row
    for benchmark in structural.BENCHMARKS + other_models.BENCHMARKS
    if not sys.argv[1:] or any(name in benchmark.__name__ for name in sys.argv[1:])
    for row in benchmark()
]
columns = dict(zip(Row._fields, zip(*rows, strict=True), strict=True))
columns["met"] = ["yes" if met else "NO" for met in columns["met"]]
print(qc.ResultTable(columns))
