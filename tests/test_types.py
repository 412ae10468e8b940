"""What a user's type checker makes of the library."""

import re
from pathlib import Path

from mypy import api

ROOT = Path(__file__).parents[1]
MISTAKES = """\
qc.ZeroCouponBond({"face": 70}, 5)
qc.MertonProcess(100, None, 0.05)
qc.MertonClosedFormEngine(100)
qc.fit_merton([1, 2, 3], 1, 0.03, method="newton")
qc.ZeroCouponBond(70, 5).results().credit_sprad
price: str = qc.ZeroCouponBond(70, 5).npv()
"""


def test_mypy_accepts_the_manual_and_rejects_each_mistake(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    Path("mistakes.py").write_text("import qlcredit as qc\n" + MISTAKES)
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
        Path(f"page_{page.stem.replace('-', '_')}.py").write_text("\n".join(blocks), "utf-8")
    options = ["--ignore-missing-imports", "--follow-imports=silent"]
    report = api.run([*options, f"--cache-dir={ROOT / '.mypy_cache' / 'users'}", "."])[0]
    errors = [line for line in report.splitlines() if ": error:" in line]
    assert [line for line in errors if not line.startswith("mistakes.py")] == []
    assert {int(line.split(":")[1]) for line in errors} == set(range(2, 8))
