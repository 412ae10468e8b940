"""Install the committed project from a wheel and from a git URL, and run the README's snippet."""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check(source, folder):
    venv.create(folder, with_pip=True)
    python = str(folder / ("Scripts" if sys.platform == "win32" else "bin") / "python")
    subprocess.run([python, "-m", "pip", "install", "-q", source], check=True)
    snippet = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[
        1
    ]
    typed = (
        "import importlib.resources as r; assert r.files('qlcredit').joinpath('py.typed').is_file()"
    )
    output = subprocess.check_output(
        [python, "-I", "-c", f"{snippet}\n{typed}"], cwd=folder, text=True
    )
    assert "The engines agree: True" in output, output
    print(f"The snippet runs, installed from {source}")


def main():
    with tempfile.TemporaryDirectory() as name:
        scratch, url = Path(name), f"git+{ROOT.as_uri()}"
        subprocess.run(
            [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", name, url], check=True
        )
        check(str(next(scratch.glob("*.whl"))), scratch / "from-wheel")
        check(url, scratch / "from-git")


if __name__ == "__main__":
    main()
