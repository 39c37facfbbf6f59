"""The distribution works away from the checkout."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from pipeline.config import load_settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
def test_a_wheel_holds_all_that_the_commands_need(tmp_path):
    [wheel] = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    assert {p.name for p in site.iterdir() if "dist-info" not in p.name} == {
        "rvcast",
        "flows",
        "pipeline",
    }
    for packaged in ("rvcast", "sql"):
        for path in (ROOT / packaged).rglob("*.*"):
            inside = (
                path.relative_to(ROOT)
                if packaged == "rvcast"
                else "pipeline" / path.relative_to(ROOT)
            )
            assert path.suffix == ".pyc" or (site / inside).exists()

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, text=True
        )

    found = python("-c", "from pipeline.store.files import sql_folder; print(sql_folder())")
    assert Path(found.strip()) == (site / "pipeline" / "sql").resolve()
    python("-m", "rvcast", "init")
    assert "latest_forecasts" in python("-m", "rvcast", "sql", "SHOW TABLES")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_manuals_books_are_valid(tmp_path):
    blocks = [
        b
        for page in PAGES
        for b in re.findall(r"```toml\n(\[books.*?)```", page.read_text(), re.DOTALL)
    ]
    assert blocks
    blocks.append((ROOT / "data" / "books.toml").read_text())
    for block in blocks:
        (tmp_path / "rvcast.toml").write_text(block)
        assert load_settings(tmp_path / "rvcast.toml").books
