"""The page in a real browser."""

import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from icp_transforms import Calibrator, CoverageMonitor
from icp_transforms.dashboard.page import write_page
from tests.dashboard.sample_reports import MARKUP, reports, serving, without_labels, write_lines

pytestmark = pytest.mark.system
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need Chromium on the PATH"
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--no-first-run"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def page(browser):
    with browser.new_context(timezone_id="Asia/Tokyo") as context:
        page = context.new_page()
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
    assert errors == []


def open_report(page, folder, records):
    write_page([write_lines(folder / "r.jsonl", records)], str(folder / "r.html"))
    page.goto((folder / "r.html").as_uri())
    expect(page.locator(".js-plotly-plot")).to_have_count(4)


def drawn(page, chart, trace):
    return page.evaluate(f"document.getElementById('{chart}').data.find(t => t.name == '{trace}')")


def test_the_worst_group_is_shown_first_with_no_network(page, tmp_path):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    open_report(page, tmp_path, reports())
    south = reports("south")
    expect(page.locator("h1")).to_have_text("Alerts in 1 of 3 groups")
    assert sorted(page.locator("#standing span").all_inner_texts()) == sorted(south[-1]["messages"])
    assert drawn(page, "coverage", "coverage")["y"] == [report["coverage"] for report in south]
    assert drawn(page, "coverage", "bias")["x"] == [f"2025-01-01T0{h}:30:00.000" for h in (2, 3)]
    assert drawn(page, "steps", "calibrated")["y"][::2] == [v["value"] for v in south[-1]["levels"]]
    assert sum(drawn(page, "mix", "this window")["y"]) == pytest.approx(1, abs=1e-3)
    top_level = page.evaluate("document.getElementById('levels').data[0].z.at(-1)")
    assert top_level[-1] < -1 < top_level[0]
    assert [url for url in requests if not url.startswith(("file:", "data:", "blob:"))] == []


def test_a_group_can_be_picked_and_its_name_stays_text(page, tmp_path):
    records = [r | {"messages": [MARKUP] * len(r["alerts"])} for r in reports()]
    open_report(page, tmp_path, records)
    expect(page.locator("#standing span").first).to_have_text(MARKUP)
    page.select_option("#group", label=f"{MARKUP} · 0 alerts")
    assert drawn(page, "coverage", "coverage")["y"] == [r["coverage"] for r in reports(MARKUP)]
    assert page.locator("#markup").count() == 0


def test_a_click_on_the_chart_picks_that_window(page, tmp_path):
    open_report(page, tmp_path, reports("south"))
    box = page.locator("#coverage .point").nth(2).bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    expect(page.locator("#window option:checked")).to_contain_text("2025-01-01 02:00 to")
    expect(page.locator("#messages span")).to_have_text(reports("south")[2]["messages"])


def test_one_unlabelled_window_fits_a_phone(page, tmp_path):
    page.set_viewport_size({"width": 390, "height": 800})
    open_report(page, tmp_path, [without_labels(reports("north")[0])])
    assert drawn(page, "coverage", "coverage")["y"] == [None]
    assert "NaN" not in page.inner_text("main")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_a_constant_model_with_one_sided_intervals_is_drawn(page, tmp_path):
    labels = np.random.default_rng(0).normal(size=500)
    monitor = CoverageMonitor(Calibrator.fit([1] * 500, labels), window="1h", side="upper")
    monitor.update({"prediction": [1] * 500, "label": labels, "timestamp": ["2025-01-01"] * 500})
    open_report(page, tmp_path, monitor.reports())
    (level,) = monitor.reports()[0]["levels"]
    lines = page.evaluate("document.getElementById('steps').data.map(trace => trace.y)")
    assert [level["upper"]] * 2 in lines
    assert "NaN" not in page.inner_text("main")


def test_the_live_page_follows_the_folder_and_says_when_the_server_is_gone(page, tmp_path):
    with serving(tmp_path) as server:
        page.goto(server.url)
        expect(page.locator("h1")).to_have_text("Waiting for the first report")
        write_lines(tmp_path / "a.jsonl", reports(hours=[0, 1]))
        expect(page.locator("h1")).to_have_text("No alerts")
        page.select_option("#group", label="north · 0 alerts")
        write_lines(tmp_path / "b.jsonl", [*reports(hours=[2, 3]), "stray"])
        expect(page.locator("h1")).to_have_text("Alerts in 1 of 3 groups")
        expect(page.locator("#group option:checked")).to_contain_text("north")
        expect(page.locator("#problems")).to_contain_text("b.jsonl:7")
        expect(page.locator("#offline")).to_be_hidden()
    expect(page.locator("#offline")).to_be_visible()
