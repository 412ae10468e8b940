"""The manual and the examples run, and say what the code does."""

import re
import runpy
import sys
from pathlib import Path

import attrs
import pytest
from matplotlib import pyplot

import qlcredit as qc
from qlcredit import testing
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
def test_a_pages_code_runs_and_prints_what_the_page_shows(page, capsys, tmp_path):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block, shown in re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, re.S):
        exec(compile(block, str(page), "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    assert all(f"figures/{figure.name}" in text for figure in tmp_path.glob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    files = re.findall(r"\]\(([^#)]*)", prose)
    assert [file for file in files if not (page.parent / file).exists()] == []


def test_the_reference_lists_each_public_name_once():
    rows = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split("|---|---|")[1]
    public = [*qc.__all__, *(f"testing.{name}" for name in testing.__all__)]
    assert sorted(re.findall(r"`(.*?)`", rows)) == sorted(public)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_runs_and_draws_a_figure_that_the_manual_has(
    example, monkeypatch, capsys, tmp_path
):
    options = ["--quick"] if "--quick" in example.read_text(encoding="utf-8") else []
    monkeypatch.setattr(sys, "argv", [str(example), *options])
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
        "Merton, random rates": attrs.evolve(merton, rate=JPM.rate),
        "Jumps": qc.JumpProcess(100, 0.2, 0.05, 1, qc.DoubleExponentialJumps(0.3, 0.05, 0.15)),
        "EBIT": qc.EBITProcess(5, 0, 0.25, 0.05),
        "JDCEV": attrs.evolve(JPM, rate=0.03),
        "Hazard": qc.HazardRateProcess(0.02, 0.03),
        "CreditGrades": qc.CreditGradesProcess(30, 0.4, 50, 0.05),
        "Operating": OPERATING,
        "Profit": qc.ProfitProcess(1, 1, 0, 0, qc.JohnsonDistribution(0, 1, 1, 0), 5, 0),
    }
    plain, coupon = (
        [qc.ZeroCouponBond(70, 5), qc.ContinuousCouponBond(70, 3, 5)],
        qc.CouponBond(70, 0.05, [1, 2]),
    )
    callable_bond = qc.CallableBond(coupon, [qc.CallProvision(70, 1)])
    rules = qc.GracePeriod(60, 1), qc.StrategicService(0.5)
    instruments = {
        "zero with a covenant": [qc.ZeroCouponBond(70, 5, covenant)],
        "zero with a grace period": [qc.ZeroCouponBond(70, 5, default_rule=rules[0])],
        "perpetual with a grace period or bargaining": [
            qc.PerpetualBond(3, default_rule=rule) for rule in rules
        ],
        "tranche, one maturity": [qc.Liabilities([plain[0], plain[0]]).tranche(1)],
        "tranche, several maturities": [qc.Liabilities([coupon, plain[0]]).tranche(1)],
        "European option": [qc.EquityOption("put", 1, 1)],
        "callable": [callable_bond],
        "callable, convertible or American option": [
            callable_bond,
            qc.ConvertibleBond(coupon, 1),
            qc.EquityOption("put", 1, 1, "american"),
        ],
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
        if process.startswith(("Merton", "Delay")) and "tranche" not in kind:
            debts = [*debts, qc.Equity(debts[0])]
            if kind != "recapitalizable":
                debts += [
                    qc.LoanGuarantee(debts[0]),
                    qc.CreditDefaultSwap(1, 0.01, [1], reference=debts[0], recovery=0),
                ]
        if process == "Jumps":
            debts = [*debts, qc.Equity(debts[0]), qc.LoanGuarantee(debts[0])]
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
