import json
import re
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

import scenes
from commands import fringetrack, summary, write_recording
from fringetrack.formats._elements.tle import format_tle

MARKUP = "<img src=x onerror=alert(1)>"
ODD_NAME = f"ночь #1?/{MARKUP}"
ZENITH = {"source": None, "pointing": {"az_deg": 0, "el_deg": 90}}


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Markup in every text that a user gives, a failure, and four passes through the zenith across midnight."""
    folder = tmp_path_factory.mktemp("awkward")
    archive, named = folder / "archive", scenes.ACROSS | {"at_s": 200, "norad_id": 7, "name": MARKUP}
    simulated = write_recording(archive / f"{ODD_NAME}.csv", passes=[named])
    (archive / f"{ODD_NAME}.yaml").write_text(json.dumps({"notes": f"</td>{MARKUP}" + "x" * 300}))
    (folder / "a.tle").write_text(format_tle(simulated.passes[0].listed))
    (archive / "broken.csv").write_text(f"# source: {MARKUP}\n")
    passes = [scenes.ACROSS | {"at_s": 200 + 400 * k, "miss_deg": 0} for k in range(4)]
    start = datetime(2021, 4, 21, 23, 50, tzinfo=UTC)
    write_recording(archive / "zenith.csv", start=start, duration_s=1600, session=ZENITH, passes=passes)
    fringetrack("run", archive, "--out", folder / "out", "--catalog", folder / "a.tle", "--cores", 1, status=1)
    return folder / "out"


@pytest.mark.parametrize("width", [360, 1280])
def test_every_page_loads_fits_and_links(page, demo, awkward, width):
    page.set_viewport_size({"width": width, "height": 800})
    paths = [*(demo / "results").rglob("*.html"), *awkward.rglob("*.html")]
    assert {"nights", "satellites", "sdr"} <= {part for path in paths for part in path.parts}
    for path in paths:
        page.goto(path.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach((one) => (one.open = true))")
        assert page.evaluate("document.documentElement.scrollWidth") <= width, path
        assert page.evaluate("[...document.images].every((one) => one.naturalWidth > 0 && one.alt)"), path
        assert not re.search(r"\b(nan|None|inf)\b", page.inner_text("body")), path
        assert path.stat().st_size < 2e6
        for link in map(urlsplit, page.evaluate("[...document.links].map((one) => one.href)")):
            target = Path(unquote(link.path))
            assert target.is_file()
            assert not link.fragment or f'id="{link.fragment}"' in target.read_text(encoding="utf-8")


def test_the_verdict_comes_first_and_every_figure_follows(page, demo):
    page.goto((demo / "results" / "index.html").as_uri())
    page.get_by_role("link", name="cas-a-side-lobes").click()
    page.evaluate("scrollTo(0, 0)")
    card = page.locator(".card")
    assert card.bounding_box()["y"] + card.bounding_box()["height"] < 450
    assert all(words in card.inner_text() for words in ("DEMO-1", "identified", "is good to"))
    assert "ambiguous" not in card.inner_text().lower()
    assert page.locator("h2#pass-0 ~ .charts").first.locator("figure").count() <= 3
    assert not page.get_by_text("The solvers' convergence").is_visible()
    page.evaluate("document.querySelectorAll('details').forEach((one) => (one.open = true))")
    assert {title.split(",")[0] for title in page.locator("figure > b").all_inner_texts()} == {
        *("Channels as recorded", "Orbit solutions", "Stitched fragments", "Amplitude against the beam model"),
        *("Phase by lobe", "Phase residuals", "The solvers' convergence", "SIN against COS"),
    }
    assert 2 <= page.pdf().count(b"/Type /Page\n") <= 5
    page.get_by_role("link", name="All sessions").click()
    assert page.inner_text("h1") == "The night of 1997-04-21"


def test_users_text_stays_text(page, awkward):
    page.goto((awkward / "index.html").as_uri())
    assert page.locator("img[src=x]").count() == 0
    page.get_by_role("link", name=ODD_NAME).click()
    assert page.inner_text("h1") == ODD_NAME
    assert MARKUP[:20] in page.inner_text(".card h3")
    assert page.locator("img[src=x]").count() == 0


def test_many_passes_get_a_table_and_midnight_its_date(page, awkward):
    assert len(summary(awkward, "zenith")["passes"]) == 4
    page.goto((awkward / "sessions" / "zenith" / "report.html").as_uri())
    assert page.locator("table").first.locator("tbody tr").count() == 4
    picture = unquote(page.locator("#recording ~ .charts img").first.get_attribute("src"))
    assert re.findall(r">(2021-04-\d\d)<", picture) == ["2021-04-21", "2021-04-22"]


def test_quiet_and_failed_sessions_say_so(page, demo, awkward):
    page.goto((demo / "results" / "sessions" / "quiet" / "report.html").as_uri())
    assert page.inner_text(".card h3") == "No satellite was seen"
    page.goto((awkward / "sessions" / "broken" / "report.html").as_uri())
    assert summary(awkward, "broken")["error"].replace("`", "") in page.inner_text(".card")


def sessions_shown(page):
    return page.locator("#passes tbody tr td:nth-child(2)").all_inner_texts()


def test_the_index_filters_and_sorts(page, demo, awkward):
    page.goto((demo / "results" / "index.html").as_uri())
    nights = page.locator("#passes tbody tr td:first-child").all_inner_texts()
    assert nights == sorted(nights, reverse=True)
    page.get_by_role("button", name="Session").click()
    assert sessions_shown(page) == [
        "cas-a-side-lobes",
        "cyg-a-along-fringes",
        "quiet",
        "sdr/three-turnstiles",
        "two-baselines",
    ]
    for label, text, expected in (("Satellite", "demo-2", "two-baselines"), ("Night", nights[-1], "cas-a-side-lobes")):
        page.get_by_label(label).fill(text)
        assert expected in sessions_shown(page)
        assert "quiet" not in sessions_shown(page)
        page.get_by_label(label).fill("")
    assert page.locator("figure").count() == 9
    page.goto((awkward / "index.html").as_uri())
    page.get_by_label("Verdict").select_option("failed")
    assert sessions_shown(page) == ["broken"]
