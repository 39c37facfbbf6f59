"""The distribution works away from the checkout."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from rvcast.pipeline.workspace.settings import load_settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("pipeline/*/*.md")]


@pytest.mark.slow
def test_a_wheel_holds_all_that_the_commands_need(tmp_path):
    [wheel] = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    assert {p.name for p in site.iterdir() if "dist-info" not in p.name} == {"rvcast"}
    homes = {"rvcast": "", "pipeline": "rvcast", "flows": "rvcast", "sql": "rvcast/pipeline"}
    for packaged, home in homes.items():
        for path in (ROOT / packaged).rglob("*.*"):
            assert path.suffix == ".pyc" or (site / home / path.relative_to(ROOT)).exists()
    # The user's own modules have the names of the repository's folders.
    (tmp_path / "pipeline.py").write_text("OWNER = 'the user'")
    (tmp_path / "flows").mkdir()
    (tmp_path / "flows" / "live.py").write_text("OWNER = 'the user'")

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, text=True
        )

    found = python(
        "-c", "from rvcast.pipeline.common.sql_text import sql_folder; print(sql_folder())"
    )
    assert Path(found.strip()) == (site / "rvcast" / "pipeline" / "sql").resolve()
    both = (
        # The checkout is on the path too, by its editable install, and a user has none.
        "import os, sys; "
        "sys.path[:] = [p for p in sys.path if not os.path.exists(p + '/Makefile')]; "
        "import rvcast.flows.live, pipeline, flows.live; print(pipeline.OWNER, flows.live.OWNER)"
    )
    assert python("-c", both).strip() == "the user the user"
    python("-m", "rvcast", "init")
    assert "latest_forecasts" in python("-m", "rvcast", "sql", "SHOW TABLES")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_manuals_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_pages_that_the_source_names_exist():
    folders = ["benchmarks", "data", "examples", "flows", "pipeline", "rvcast", "sql"]
    files = [f for folder in folders for f in (ROOT / folder).rglob("*.*")]
    text = "".join(f.read_text() for f in files if f.suffix in (".py", ".toml", ".sql", ".html"))
    named = set(re.findall(r"docs/[\w-]+\.md", text))
    assert named and not [name for name in named if not (ROOT / name).exists()]


def test_the_index_lists_every_page():
    index = (ROOT / "docs" / "README.md").read_text()
    pages = {page.name for page in ROOT.glob("docs/*.md")}
    assert pages - set(re.findall(r"\(([\w-]+\.md)", index)) == {"README.md"}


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
