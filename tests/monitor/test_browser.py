"""The pages in Chromium. A console error, or a request beyond the server, fails any test."""

import json
import re
from contextlib import ExitStack

import polars as pl
import pytest
from playwright.sync_api import expect

from rvcast.cli.report import report
from rvcast.monitor.app import PAGES
from rvcast.monitor.server import running
from rvcast.pipeline.evaluation.plan import Schedule
from rvcast.pipeline.steps.backtest import backtest
from rvcast.pipeline.steps.checkpoint import issue
from tests.monitor.looking import CUT_FIGURES, FAINT_TEXT
from tests.support import at, in_process, simulated_workspace

pytestmark = pytest.mark.slow
expect.set_options(timeout=30_000)

PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True}
_NIGHT = """simulated = true
[books.night]
instruments = ["ES", "NQ"]
timezone = "America/New_York"
hours = ["18:00-20:00", "23:00-01:00"]
positions = "positions.csv"
[books.other]
instruments = ["CAC"]
timezone = "Europe/Paris"
hours = ["09:00-10:00"]
"""
_LONG_NAME = "Global_macro_overlay_for_the_pension_scheme_of_the_northern_railways"


@pytest.fixture(scope="module")
def url(desk):
    with running(desk, port=0) as url:
        yield url


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """An overnight book with closes alone, whose ES is wild and then falls silent."""
    folder = tmp_path_factory.mktemp("night")
    held = f"portfolio,instrument,notional\n{_LONG_NAME},ES,9e6\n{_LONG_NAME},NQ,-4e3\n"
    (folder / "positions.csv").write_text(held)
    began, silent = (at(f"2025-04-{time}", "America/New_York") for time in ("02 12:00", "08 18:50"))
    time, es, close = pl.col("ts").dt.epoch("s"), pl.col("instrument") == "ES", pl.col("close")
    lately = es & (time > began.timestamp())
    wild = pl.when(lately).then(close * (close / close.filter(lately).first()) ** 4)

    def edit(bars):
        bars = bars.filter(~(es & (time > silent.timestamp())))
        blank = dict.fromkeys(("open", "high", "low"), pl.lit(None, pl.Float64))
        return bars.with_columns(close=wild.otherwise(close), **blank)

    workspace = simulated_workspace(folder, _NIGHT, edit=edit)
    issue(workspace, "night", at("2025-04-08 19:00", "America/New_York"))
    return workspace


@pytest.fixture(scope="module")
def night_url(night):
    with running(night, port=0) as url:
        yield url


@pytest.fixture
def visit(browser):
    complaints, pages = [], []

    def visit(origin, path="", may_lose_server=False, **options):
        page = browser.new_page(**{"viewport": {"width": 1280, "height": 900}} | options)
        pages.append(page)

        def log(message):
            if message.type == "error" and not (may_lose_server and "net::ERR" in message.text):
                complaints.append(message.text)

        def note(request):
            if not request.url.startswith((origin, "data:")):
                complaints.append(f"A request for {request.url}")

        page.on("console", log)
        page.on("pageerror", complaints.append)
        # Intercepting requests would turn off the cache, and compile Plotly for each page.
        page.on("request", note)
        page.goto(origin + path)
        expect(
            page.locator(".chart:not(:has(.cartesianlayer .trace, .contour, .hm))")
        ).to_have_count(0)
        return page

    yield visit
    for page in pages:
        page.close()
    assert complaints == []


def turn_to(page, title):
    page.get_by_role("link", name=title, exact=True).click()
    expect(page.locator("[aria-current]")).to_have_text(title)


def x_range(page, chart):
    return page.evaluate(f"document.getElementById('{chart}')._fullLayout.xaxis.range")


def shaded_width(page):
    """Of the outermost shaded contour, in pixels."""
    return page.locator("#density .contour").nth(-3).locator("path").last.bounding_box()["width"]


@pytest.mark.parametrize(
    "options",
    [{}, PHONE | {"color_scheme": "dark"}],
    ids=["desktop", "dark phone"],
)
def test_every_page_keeps_the_choice_and_can_be_read(visit, url, options):
    page = visit(url, "/?at=2025-04-10 10:00&source=live", **options)
    for title, charts, heading, said in (
        ("Risk", 4, "as of 10:00 BST on Thu 10 Apr 2025", "^$"),
        ("Model", 5, "The adaptive model for 2025-04-10", "^$"),
        ("Track record", 5, "Live record of eu", "covers every scored session"),
        ("Operations", 1, "Newest bars", "shows the present"),
        ("Books", 0, "Volatility to the close", "shows the present"),
        ("Today", 2, "as of 10:00 BST on Thu 10 Apr 2025", "^$"),
    ):
        turn_to(page, title)
        expect(page.locator("h1, h2").first).to_contain_text(heading)
        expect(page.locator("#instead")).to_have_text(re.compile(said))
        expect(page.locator("#as-of")).to_have_text("10:00 BST")
        expect(page.get_by_label("Session", exact=True)).to_have_value("2025-04-10")
        expect(page.get_by_label("Live")).to_be_checked()
        expect(page.locator(".chart:has(.cartesianlayer .trace, .hm)")).to_have_count(charts)
        expect(page.locator("#simulated")).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert page.evaluate(FAINT_TEXT) == []
        assert page.evaluate(CUT_FIGURES) == []


def test_the_slider_narrows_the_density(visit, url):
    page = visit(url, "/?session=2025-04-10&model=liouville")
    widths = []
    for position, time in ((0, "09:00"), (2, "12:00"), (4, "16:00")):
        page.locator("#checkpoint").fill(str(position))
        expect(page.locator("#as-of")).to_have_text(f"{time} BST")
        page.wait_for_function("() => fetching === null")
        widths.append(shaded_width(page))
    assert widths[0] > widths[1] > widths[2] > 0

    page.locator("#play").click()
    expect(page.locator("#as-of")).not_to_have_text("16:00 BST")
    expect(page.locator("#as-of")).to_have_text("16:00 BST")
    expect(page.locator("#controls [name=session]")).to_have_value("2025-04-10")


def test_a_live_update_keeps_the_zoom_and_the_choices(visit, own_desk, advance):
    with running(own_desk, port=0) as url:
        page, pinned = visit(url, may_lose_server=True), visit(url, may_lose_server=True)
        pinned.locator("#checkpoint").fill("1")
        page.get_by_label("liouville").check()
        page.get_by_label("pair").check()
        page.get_by_label("Across").select_option("DAX")
        expect(page.locator("#density .xtitle")).to_have_text("DAX")
        zooms = {}
        for chart in ("accumulation", "density"):
            whole, box = x_range(page, chart), page.locator(f"#{chart}").bounding_box()
            page.mouse.move(box["x"] + 120, box["y"] + 60)
            page.mouse.down()
            page.mouse.move(box["x"] + 300, box["y"] + 240, steps=3)
            page.mouse.up()
            page.wait_for_function(
                f"low => document.getElementById('{chart}')._fullLayout.xaxis.range[0] > low",
                arg=whole[0],
            )
            zooms[chart] = x_range(page, chart)

        advance(own_desk, "2025-04-11 14:00")
        expect(page.locator("#as-of")).to_have_text("14:00 BST")
        page.wait_for_function("() => accumulation.layout.shapes[0].x0 === 60 && !fetching")
        assert {chart: x_range(page, chart) for chart in zooms} == zooms
        expect(page.get_by_label("liouville")).to_be_checked()
        expect(page.get_by_label("pair")).to_be_checked()
        expect(page.locator("#checkpoint")).to_have_value("3")

        expect(pinned.locator("#checkpoint")).to_have_attribute("max", "3")
        expect(pinned.locator("#as-of")).to_have_text("10:00 BST")


def test_a_lost_server_is_shown_until_it_returns(visit, desk):
    with ExitStack() as first:
        url = first.enter_context(running(desk, port=0))
        page = visit(url, may_lose_server=True)
        expect(page.locator("#notice")).to_be_hidden()
    expect(page.locator("#notice")).to_contain_text("No answer from the server since")
    with running(desk, port=int(url.rpartition(":")[2])):
        expect(page.locator("#notice")).to_be_hidden()


def test_choices_change_the_page_in_place(visit, url):
    page = visit(url, "/record")
    page.get_by_label("Live").check()
    page.get_by_label("30m").check()
    expect(page.locator("h1")).to_have_text("Live record of eu: variance over the next 30m")
    page.get_by_label("Instrument").select_option("DAX")
    expect(page.locator("h1")).to_contain_text("Live record of DAX in eu")
    page.locator(".misses a").first.click()
    expect(page.locator(".board h2")).to_contain_text("10 Apr 2025")
    page.get_by_label("price", exact=True).check()
    expect(page.locator("[id^=cone-]:has(.cartesianlayer .trace)")).to_have_count(1)
    page.get_by_label("Session", exact=True).fill("2025-01-08")
    expect(page.locator(".board")).to_contain_text("No forecast was issued for 2025-01-08")
    page.get_by_role("link", name="Go to latest").click()
    expect(page.locator("#as-of")).to_have_text("12:00 BST")


def test_the_risk_page_follows_the_chosen_portfolio_and_horizon(visit, url):
    page = visit(url, "/risk")
    page.get_by_label("hedged").check()
    page.get_by_label("30m").check()
    expect(page.locator("#contributions tbody tr")).to_have_count(2)
    page.locator("#checkpoint").fill("1")
    expect(page.locator("h2").first).to_contain_text("over the next 30m, as of 10:00 BST")
    expect(page.get_by_label("hedged")).to_be_checked()
    expect(page.locator("nav a").first).to_have_attribute("href", re.compile(r"at=2025-04-11\+09"))


def test_a_bookmark_of_the_backtest_outlives_a_forecast_in_its_session(visit, own_desk):
    with running(own_desk, port=0) as url:
        page = visit(url, "/?session=2025-04-08", may_lose_server=True)
        page.locator("#checkpoint").fill("1")
        expect(page.locator("#as-of")).to_have_text("10:00 BST")
        issue(own_desk, "eu", at("2025-04-08 13:00"))
        expect(page.locator("#checkpoint")).to_have_attribute("max", "5")
        expect(page.locator("#as-of")).to_have_text("10:00 BST")
        expect(page.locator("#origin")).to_have_text("Backtested, not issued live")
        page.locator("#checkpoint").fill("3")
        expect(page.locator("#origin")).to_have_text("Issued on request")
        page.get_by_label("Backtested").check()
        expect(page.locator("#instead")).to_have_text(
            "The backtest has no forecast at 2025-04-08 13:00 BST. "
            "This is the last before it, at 12:00 BST."
        )


@pytest.mark.parametrize("path", ["/record", "/risk?horizon=60m"], ids=["miss", "breach"])
def test_a_link_into_the_backtest_does_not_hide_what_was_issued(visit, url, path):
    page = visit(url, path)
    page.locator(".misses a").last.click()
    expect(page.locator("#origin")).to_have_text("Backtested, not issued live")
    expect(page.get_by_label("Backtested")).to_be_checked()
    page.get_by_label("Session", exact=True).fill("2025-04-11")
    expect(page.locator("h2").first).to_contain_text("as of 12:00 BST on Fri 11 Apr 2025")
    expect(page.locator("#instead")).to_contain_text("these are the forecasts that were issued")


def test_an_overnight_checkpoint_has_its_own_date_in_every_book(visit, night_url):
    page = visit(night_url, "/?at=2025-04-08 19:00")
    for title in ("Today", "Risk"):
        turn_to(page, title)
        expect(page.locator("h2").first).to_contain_text(
            "as of 19:00 EDT on Tue 8 Apr 2025, in the session of Wed 9 Apr 2025"
        )
        expect(page.locator("#as-of")).to_have_text("Tue 19:00 EDT")
    page.get_by_label("Book", exact=True).select_option("other")
    expect(page).to_have_title(re.compile("Risk · other"))
    page.get_by_label("Book", exact=True).select_option("night")
    expect(page.locator("#as-of")).to_have_text("Tue 19:00 EDT")
    expect(page.locator("#latest")).to_have_text("Go to latest")


def test_a_phone_shows_whole_figures_beside_a_long_name_and_says_there_are_more(visit, night_url):
    page = visit(night_url, "/risk", **PHONE)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    frame, cells = page.locator(".scroll:has(#portfolios)"), page.locator("#portfolios td")
    for scrolled, sign, whole in (
        (0, r"^\d more columns →$", 0),
        (9999, r"^← \d more columns$", -1),
    ):
        frame.evaluate("(frame, left) => frame.scrollTo({ left })", scrolled)
        expect(frame).to_have_attribute("data-more", re.compile(sign))
        expect(cells.nth(whole)).not_to_contain_class("cut")
        assert page.evaluate(CUT_FIGURES) == []
    assert "more columns" in frame.evaluate("frame => getComputedStyle(frame, '::after').content")

    large, small = page.locator("#contributions td:nth-child(3)").all_inner_texts()
    assert re.fullmatch(r"\d+,\d{3}", large) and re.fullmatch(r"−?\d\d?", small)


def test_a_stale_tag_can_be_read_on_the_deepest_tint(visit, night_url):
    page = visit(night_url, "/books")
    expect(page.locator(".chip[style*='--depth: 1.00'] .tag")).to_have_text("stale")
    assert page.get_by_title("ES", exact=True).evaluate(
        "name => name.scrollWidth <= name.clientWidth"
    )
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        assert page.evaluate(FAINT_TEXT) == []


def test_a_step_that_has_no_open_is_not_drawn_as_the_quietest(visit, night, night_url):
    page = visit(night_url, "/model")
    for chart in ("shape", "clock"):
        drawn = page.evaluate(f"document.getElementById('{chart}').data[0].y")
        assert [step for step, value in enumerate(drawn) if value is None] == [0, 24]
    expect(page.locator(".card:has(#clock)")).to_contain_text("the bar to 18:05 and to 23:05")
    printed = in_process("fit", "--book", "night", "--as-of", "2025-04-09", cwd=night.root).stdout
    assert "has no opens" in " ".join(printed.split())
    assert not re.search(r"(18|23):05, [\d.]+ min", printed)


def test_the_theme_reaches_the_figures_and_is_remembered(visit, url):
    page = visit(url)
    tick = page.locator("#accumulation .xtick text").first
    light = tick.evaluate("tick => tick.style.fill")
    page.locator("#theme").click()
    expect(tick).not_to_have_css("fill", light)
    page.reload()
    expect(page.locator("html")).to_have_css("color-scheme", "dark")


def test_odd_names_stay_text(visit, tmp_path):
    names = ["<b>S&P</b> 100%{x}", '</script>"a"\\']
    config = (
        f'simulated = true\n[books."a/b&<i>c"]\ninstruments = {json.dumps(names)}\n'
        'timezone = "Europe/London"\nhours = ["09:00-12:00"]'
    )
    workspace = simulated_workspace(tmp_path, config)
    issue(workspace, "a/b&<i>c", at("2025-04-11 10:00"))
    backtest(workspace, "a/b&<i>c", Schedule("60m", warm_up=65))
    with running(workspace, port=0) as url:
        page = visit(url, may_lose_server=True)
        expect(page.locator("#density .xtitle, #density .ytitle")).to_have_text(names)
        for title, _, _ in PAGES.values():
            page.get_by_role("link", name=title, exact=True).click()
            book = "" if title == "Books" else " · a/b&<i>c"
            expect(page).to_have_title(f"{title}{book} · rvcast (simulated)")
            expect(page.locator("main")).to_contain_text(names[0])
        metrics = page.request.get(f"{url}/metrics").text()
        assert r'instrument="</script>\"a\"\\"' in metrics


def test_the_report_needs_nothing_but_itself(visit, desk, tmp_path):
    out = tmp_path / "record.html"
    report(out, workspace=desk.root)
    page = visit(out.as_uri())
    expect(page.locator("h1")).to_contain_text(["Live record of eu", "Backtest of eu"])
    expect(page.locator(".chart:has(.cartesianlayer .trace)")).to_have_count(10)
    expect(page.locator("#simulated")).to_be_visible()
    expect(page.locator("a[href]")).to_have_count(0)
