"""The library's pages and example scripts do what they say."""

import re
import runpy
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest

import rvcast
from rvcast.pipeline.steps.checkpoint import issue
from tests.support import at

ROOT = Path(__file__).resolve().parents[2]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_the_library_pages_examples_run(workspace, monkeypatch):
    issue(workspace, "eu", at("2025-04-10 12:00"))
    monkeypatch.chdir(workspace.root)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page("library.md"), re.DOTALL)), names)
    assert names["law"].instruments == ("FTSE", "DAX")
    assert names["value_at_risk"].shape == (5,)
    assert all(name in page("library.md") + page("notebook.md") for name in rvcast.__all__)


def test_the_map_of_the_paper_names_tests_that_call_its_functions():
    tests = "".join(f.read_text(encoding="utf-8") for f in ROOT.glob("tests/liouville/*.py"))
    paper = (ROOT / "pipeline" / "liouville" / "README.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\|.*\|.*\|(.*)\| (`.*`) \|$", paper, re.MULTILINE)
    assert len(rows) > 20
    for functions, named in rows:
        bodies = "".join(
            re.search(rf"def test_{name}\(.*\n((?: .*\n|\n)+)", tests)[1]
            for name in re.findall(r"`(\w+)`", named)
        )
        for name in re.findall(r"`([\w.]+)`", functions):
            if name.split(".")[0] in rvcast.__all__:
                assert callable(attrgetter(name)(rvcast))
                assert f"{name.split('.')[-1]}(" in bodies, name


def test_value_at_risk_grows_with_the_days_and_with_dependence(capsys):
    runpy.run_path(str(ROOT / "examples" / "value_at_risk.py"))["main"](paths=10_000)
    lines = capsys.readouterr().out.replace("%", "").splitlines()[2:]
    _, tau, interpolated, independent = zip(*(map(float, x.split()) for x in lines), strict=True)
    assert tau[-1] == 0.5
    assert interpolated[0] < interpolated[4] < interpolated[9]
    assert all(a > b for a, b in zip(interpolated, independent, strict=True))


@pytest.mark.slow
def test_all_six_figures_are_drawn(workspace, tmp_path):
    script = ROOT / "examples" / "figures.py"
    command = [sys.executable, script, tmp_path / "out", "--workspace", workspace.root]
    subprocess.run(command, check=True)
    assert [file.stat().st_size > 10_000 for file in (tmp_path / "out").iterdir()] == [True] * 6
