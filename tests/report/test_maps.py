"""The map in a real browser."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from distroute.network.graph import Network
from distroute.report.page import Part, render_page
from distroute.report.pictures import MapPoints, link_map

SIDE = 88  # a grid of 30,624 links
HOSTILE = '</script><img src="x" onerror="document.title=1">'


def grid(side):
    """Two-way streets between the nodes `x,y`, 100 apart."""
    node = np.arange(side * side).reshape(side, side)
    one, other = np.r_[node[:-1].ravel(), node[:, :-1].ravel()], np.r_[node[1:].ravel(), node[:, 1:].ravel()]
    places = np.column_stack(np.divmod(node.ravel(), side))
    names, links = tuple(f"{x},{y}" for x, y in places), tuple(map(str, range(2 * len(one))))
    return Network(names, links, np.r_[one, other], np.r_[other, one], node.ravel() >= 0, 100.0 * places)


@pytest.fixture(scope="module")
def show(tmp_path_factory):
    """Open a page of one picture, and check at the end that no page loaded anything or logged an error."""
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("needs Chromium on PATH")
    from playwright.sync_api import sync_playwright

    path, asked, errors = tmp_path_factory.mktemp("map") / "report.html", set(), []
    summary = {"converged": True, "warnings": [], "assumptions": [], "settings": {}}
    summary |= dict.fromkeys(("package_version", "command", "status"), "")
    result = SimpleNamespace(summary=summary, assumptions=())
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])

        def open_page(picture, **options):
            path.write_text(render_page(result, "Map", "", [], [Part("", pictures=[picture])]), "utf-8")
            page = browser.new_page(viewport={"width": 1100, "height": 1000}, **options)
            page.on("request", lambda request: asked.add(request.url))
            page.on("console", lambda message: errors.append(message.text))
            page.on("pageerror", lambda error: errors.append(error.message))
            page.goto(path.as_uri())
            return page

        yield open_page
    assert {url for url in asked if not url.startswith("data:")} == {path.as_uri()}
    assert not errors


def frame(page):
    """The middle of the map, and the pixels that its square network spans."""
    box = page.locator(".map").bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, box["height"] * 452 / 480


def under_pointer(page, x, y):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    page.mouse.move(x, y)
    tip = page.locator(".tip")
    return tip.inner_text().splitlines() if tip.is_visible() else []


def test_a_map_of_30000_links_zooms_pans_and_names_each_direction(show):
    network = grid(SIDE)
    flow = np.arange(network.link_count, dtype=float)
    page = show(link_map(network, flow, "flow", "", figures={"time": flow / 8}))
    x, y, span = frame(page)

    def tip(tail, head):
        ends = (network.tail == network.node_index[tail]) & (network.head == network.node_index[head])
        (link,) = np.flatnonzero(ends)
        time = f"{link / 8:,.0f}" if link >= 8000 else f"{link / 8:.4g}"
        return [f"link {link}: {tail} → {head}", f"flow: {link:,}", f"time: {time}"]

    for _ in range(4):
        page.get_by_label("Zoom in").click()
    block = 16 * span / (SIDE - 1)  # the middle of the map is that of the block from 43,43 to 44,44
    assert under_pointer(page, x, y) == []
    assert under_pointer(page, x, y - block / 2 + 3) == tip("43,44", "44,44")  # eastward, on its right
    assert under_pointer(page, x, y - block / 2 - 3) == tip("44,44", "43,44")

    page.mouse.down()
    page.mouse.move(x - 2 * block, y - block / 2 - 3)
    page.mouse.up()
    assert under_pointer(page, x, y - block / 2 + 3) == tip("45,44", "46,44")

    page.mouse.move(x + block, y - block / 2)
    page.mouse.wheel(0, -400 * np.log(2))  # twice the size, about the pointer
    page.wait_for_timeout(100)
    assert under_pointer(page, x + block, y - block / 2 + 3) == tip("46,44", "47,44")
    assert under_pointer(page, x - block, y - block / 2 + 3) == tip("45,44", "46,44")

    page.keyboard.press("0")
    assert under_pointer(page, x - span / 2 + span / (SIDE - 1) / 2, y + span / 2 + 4) == tip("0,0", "1,0")
    shades = "canvas => new Set(canvas.getContext('2d').getImageData(0, 0, 600, 600).data).size"
    assert page.locator("canvas").first.evaluate(shades) > 100, "the links are drawn"


def test_points_answer_the_pointer_and_names_are_only_text(show):
    network = grid(2)
    network = Network(network.node_ids, (HOSTILE,) * 8, *list(vars(network).values())[2:6])
    units = MapPoints("unit", np.array([[50.0, 50.0]]), [HOSTILE], radius=30, figures={"users": [1200]})
    page = show(link_map(network, np.ones(8), HOSTILE, HOSTILE, points=[units]))
    x, y, span = frame(page)
    assert under_pointer(page, x, y) == [f"unit {HOSTILE}", "users: 1,200"]
    assert under_pointer(page, x, y + span / 2 + 4) == [f"link {HOSTILE}: 0,0 → 1,0", f"{HOSTILE}: 1"]
    assert page.title() == "Map" and not page.locator("img").count()


def test_without_scripts_the_map_is_still_there(show):
    units = MapPoints("unit", np.array([[100.0, 100.0]]), radius=50)
    page = show(link_map(grid(3), np.arange(24.0), "flow", "", points=[units]), java_script_enabled=False)
    assert sum(path.get_attribute("d").count("L") for path in page.locator(".map path").all()) == 24
    assert page.locator(".map circle").bounding_box()["width"] == pytest.approx(frame(page)[2] / 2, abs=3)


def test_a_huge_network_keeps_its_heaviest_links_and_says_so(monkeypatch):
    monkeypatch.setattr("distroute.report.maps.MOST_LINKS", 2)
    picture = link_map(grid(2), np.array([0, 1, -9, 2, 3, 8, 4, 5]), "change", "Map.", signed=True)
    assert '"names":["5","2"]' in picture.figure.html() and "The 6 links" in picture.caption


def test_a_network_without_places_has_no_map():
    network = grid(2)
    assert link_map(network, np.full(8, np.nan), "flow", "") is None
    network.coordinates[:] = np.nan
    assert link_map(network, np.ones(8), "flow", "") is None
