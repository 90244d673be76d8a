"""The page in a real browser."""

import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from icp_transforms import Calibrator, CoverageMonitor
from icp_transforms.dashboard.page import write_page
from icp_transforms.options.dashboard import PageOptions
from tests.dashboard.sample_reports import (
    MARKUP,
    SHOPS,
    at_hour,
    reports,
    serving,
    without_labels,
    write_lines,
)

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


def open_report(page, folder, records, **options):
    path = write_lines(folder / "r.jsonl", records)
    write_page([path], str(folder / "r.html"), PageOptions(**options))
    page.goto((folder / "r.html").as_uri())
    page.wait_for_selector("body[data-shown]")


def expect_shown(page, group):
    expect(page.locator("body")).to_have_attribute("data-shown", group)


def drawn(page, chart, trace):
    return page.evaluate(f"document.getElementById('{chart}').data.find(t => t.name == '{trace}')")


def test_the_worst_group_is_shown_first_with_no_network(page, tmp_path):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    open_report(page, tmp_path, reports())
    south = reports("south")
    expect(page.locator("h1")).to_have_text("Incidents in 1 of 3 groups")
    assert sorted(page.locator("#standing .message").all_text_contents()) == sorted(
        south[-1]["messages"]
    )
    assert drawn(page, "coverage", "coverage")["y"] == [report["coverage"] for report in south]
    assert drawn(page, "evidence", "undercoverage")["y"][2:] == [1, 1]
    assert drawn(page, "rolling", "all predictions")["y"][-1] == pytest.approx(
        np.mean([report["coverage"] for report in south])
    )
    assert drawn(page, "errors", "expected")["y"] == [report["expected_mae"] for report in south]
    assert drawn(page, "coverage", "bias")["x"] == [f"2025-01-01T0{h}:30:00.000" for h in (2, 3)]
    assert drawn(page, "steps", "calibrated")["y"][::2] == [v["value"] for v in south[-1]["levels"]]
    assert sum(drawn(page, "mix", "this window")["y"]) == pytest.approx(1, abs=1e-3)
    top_level = page.evaluate("document.getElementById('levels').data[0].z.at(-1)")[1:-1]
    assert top_level[-1] < -1 < top_level[0]
    assert [url for url in requests if not url.startswith(("file:", "data:", "blob:"))] == []


def test_a_group_can_be_picked_and_its_name_stays_text(page, tmp_path):
    records = [r | {"messages": [MARKUP] * len(r["alerts"])} for r in reports()]
    open_report(page, tmp_path, records, title=MARKUP)
    expect(page.locator("#title")).to_have_text(MARKUP)
    expect(page.locator("#standing .message").first).to_have_text(MARKUP)
    page.select_option("#group", label=f"{MARKUP} · healthy")
    expect_shown(page, MARKUP)
    assert drawn(page, "coverage", "coverage")["y"] == [r["coverage"] for r in reports(MARKUP)]
    assert page.locator("#markup").count() == 0


def test_all_groups_can_be_sorted_and_found_and_those_left_out_are_told(page, tmp_path):
    open_report(page, tmp_path, reports(), max_groups=2, max_windows=3)
    names = page.locator("#rows td:first-child")
    expect(names).to_have_text(["south", MARKUP, "north"])
    expect(page.locator("#left-out")).to_contain_text("Charts for 1 of the 3 groups are left out")
    expect(page.locator("#cut")).to_contain_text("newest 3 of 4 windows")
    by_coverage = sorted(SHOPS, key=lambda shop: sum(r["coverage"] for r in reports(shop)))
    for order in (by_coverage, by_coverage[::-1]):
        page.locator("th", has_text="Coverage").click()
        expect(names).to_have_text(order)
    page.fill("#filter", "NOR")
    names.click()
    expect_shown(page, "north")
    expect(page.locator("#undrawn")).to_be_visible()
    expect(page.locator("#details")).to_be_hidden()


def test_a_lone_alert_does_not_look_like_an_incident(page, tmp_path):
    healthy = reports("north")[0] | {"p_values": {"bias": 0.5}}
    alert = {"alerts": ["bias"], "messages": ["moved"], "p_values": {"bias": 1e-4}}
    hours = [
        at_hour(healthy | (alert if mark == "#" else {}), hour)
        for hour, mark in enumerate("##" + "." * 14 + "#")
    ]
    open_report(page, tmp_path, hours)
    expect(page.locator("h1")).to_contain_text("No incident now; 1 ended")
    expect(page.locator("#standing")).to_contain_text("A lone alert")
    assert drawn(page, "coverage", "bias")["marker"]["symbol"] == [
        "square",
        "square",
        "circle-open",
    ]
    assert page.locator(".alerting").count() == 0


def test_adaptation_moved_inputs_and_binary_labels_get_charts_of_their_own(page, tmp_path):
    own = page.locator("#rates, #reliability, #features, #adaptation").locator("visible=true")
    open_report(page, tmp_path, reports("north"))
    assert own.count() == 0
    more = {
        "adaptation": {"share": 1.0, "shift": 2.5, "width_ratio": 1.5},
        "probability": {"observed": 0.3, "predicted": 0.2, "brier": 0.1},
        "features": [{"column": "<b>a</b>", "direction": "up", "p_value": 0.001, "alert": True}],
    }
    open_report(page, tmp_path, [report | more for report in reports("north")])
    assert own.count() == 4
    assert page.locator(".js-plotly-plot").first.get_attribute("id") == "rates"
    assert drawn(page, "rates", "observed")["y"] == [0.3] * 4
    assert drawn(page, "adaptation", "shift of the intervals")["y"] == [2.5] * 4
    assert drawn(page, "adaptation", "width over the fixed width")["y"] == [1.5] * 4
    expect(page.locator("#features .ytick")).to_have_text("<b>a</b>")


def test_a_click_on_the_chart_picks_that_window(page, tmp_path):
    open_report(page, tmp_path, reports("south"))
    page.locator("#coverage").scroll_into_view_if_needed()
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
        expect(page.locator("h1")).to_have_text("No incident")
        page.select_option("#group", label="north · healthy")
        expect_shown(page, "north")
        write_lines(tmp_path / "b.jsonl", [*reports(hours=[2, 3]), "stray"])
        expect(page.locator("h1")).to_have_text("Incidents in 1 of 3 groups")
        expect(page.locator("#group option:checked")).to_contain_text("north")
        expect(page.locator("#problems")).to_contain_text("b.jsonl:7")
        expect(page.locator("#offline")).to_be_hidden()
    expect(page.locator("#offline")).to_be_visible()


def test_a_level_is_red_just_when_it_is_in_alert(page, tmp_path):
    report = reports("north")[0]
    wide = {"coverage": 0.0, "expected_low": 0.0, "alert": True}
    report["levels"][0] |= wide
    report["levels"][1] |= {"coverage": 0.0, "alert": False}
    open_report(page, tmp_path, [report])
    first, second, *_ = page.evaluate("document.getElementById('levels').data[0].z")
    assert (first[1], second[1]) == (-2, -1.2)


def test_the_table_of_groups_fits_a_phone(page, tmp_path):
    page.set_viewport_size({"width": 390, "height": 800})
    open_report(page, tmp_path, reports())
    expect(page.locator("th:visible")).to_have_text(["Group", "State", "Rolling"])
    assert page.evaluate(
        "[...document.querySelectorAll('td')].every(c => c.scrollWidth <= c.clientWidth)"
    )
    assert page.evaluate("document.querySelector('.scroll').scrollWidth") < 390


def test_times_are_shown_in_the_reports_zone(page, tmp_path):
    open_report(page, tmp_path, [r | {"time_zone": "America/New_York"} for r in reports("north")])
    assert drawn(page, "coverage", "coverage")["x"][0] == "2024-12-31T19:30:00.000"
    expect(page.locator("#window option:checked")).to_contain_text("2024-12-31 22:00 to")


def test_two_pages_in_a_notebook_leave_it_and_each_other_alone(page, tmp_path):
    labels = np.random.default_rng(0).normal(size=500)
    monitor = CoverageMonitor(Calibrator.fit([1] * 500, labels), window="1h")
    monitor.update({"prediction": [1] * 500, "label": labels, "timestamp": ["2025-01-01"] * 500})
    cells = [monitor.page(title=title)._repr_html_() for title in (MARKUP, "second")]
    (tmp_path / "notebook.html").write_text(f"<h1>Mine</h1>{''.join(cells)}", "utf-8")
    page.goto((tmp_path / "notebook.html").as_uri())
    for position, title in enumerate((MARKUP, "second")):
        frame = page.frame_locator("iframe").nth(position)
        expect(frame.locator("#title")).to_have_text(title)
        expect(frame.locator("#coverage .point")).not_to_have_count(0)
    assert page.evaluate("[typeof Plotly, document.body.children.length]") == ["undefined", 3]
