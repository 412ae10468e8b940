"""The manual and the examples run, and say what the code does."""

import re
import runpy
import sys
from pathlib import Path

import attrs
import pytest
from matplotlib import pyplot

import qlcredit as qc
from tests.delay_cases import FIRM as DELAY
from tests.jdcev_cases import JPM
from tests.operating_cases import FIRM as OPERATING

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, str(page), "exec"), names)
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    assert [
        link for link in re.findall(r"\]\((.*?)\)", prose) if not (page.parent / link).exists()
    ] == []


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_runs_and_draws_a_figure_that_the_manual_has(
    example, monkeypatch, capsys, tmp_path
):
    monkeypatch.setattr(sys, "argv", [str(example)] + ["--quick"] * (example.stem == "jdcev_paper"))
    runpy.run_path(str(example), run_name="__main__")
    printed, figures = capsys.readouterr().out, [path.name for path in tmp_path.glob("*.png")]
    assert printed and "DISAGREE" not in printed and "nan" not in printed.split()
    assert len(figures) == (example.stem != "quickstart")
    assert all((ROOT / "docs" / "figures" / name).exists() for name in figures)


def test_the_table_of_engines_is_the_codes(sloped_curve):
    merton, covenant = qc.MertonProcess(100, 0.25, 0.05), qc.SafetyCovenant(50)
    processes = {
        "Merton": merton,
        "Merton, sloped curve": attrs.evolve(merton, rate=sloped_curve),
        "Delay, no payout, within the delay": DELAY,
        "Delay": attrs.evolve(DELAY, payout=3, delay=2),
        "JDCEV": JPM,
        "Operating": OPERATING,
        "Profit": qc.ProfitProcess(1, 1, 0, 0, qc.JohnsonDistribution(0, 1, 1, 0), 5, 0),
    }
    plain, coupon = (
        [qc.ZeroCouponBond(70, 5), qc.ContinuousCouponBond(70, 3, 5)],
        qc.CouponBond(70, 0.05, [1, 2]),
    )
    instruments = {
        "zero": plain[:1],
        "zero or continuous coupon": plain,
        "the same with a covenant": [attrs.evolve(bond, covenant=covenant) for bond in plain],
        "coupon bond": [coupon],
        "perpetual": [qc.PerpetualBond(3)],
        "rollover, or one issue": [qc.RolloverDebt(40, 3, 5), qc.RolloverDebt(40, 3, 5).issue()],
        "recapitalizable": [qc.RecapitalizableDebt(70, 0.05, 2)],
        "zero, coupon bond or CDS": [plain[0], coupon, qc.CreditDefaultSwap(1, 0.01, [1])],
    }
    table = (ROOT / "docs" / "engines.md").read_text(encoding="utf-8").split("## ")[1]
    rows = [line.strip("| ").split(" | ") for line in table.splitlines() if line.startswith("| ")][
        1:
    ]
    listed = set()
    for process, kind, expected in rows:
        debts = instruments[kind]
        if process.startswith(("Merton", "Delay")):
            debts = [*debts, qc.Equity(debts[0])]
            if kind != "recapitalizable":
                debts += [
                    qc.LoanGuarantee(debts[0]),
                    qc.CreditDefaultSwap(1, 0.01, [1], reference=debts[0], recovery=0),
                ]
        for instrument in debts:
            engines = qc.engines_for(instrument, processes[process])
            names = [type(engine).__name__.removesuffix("Engine") for engine in engines]
            assert (
                ", ".join(
                    f"({n})" if e.is_approximation else n
                    for n, e in zip(names, engines, strict=True)
                )
                == expected
            )
            listed |= {type(engine).__name__ for engine in engines}
    assert listed == {name for name in qc.__all__ if name.endswith("Engine")} - {"PricingEngine"}
