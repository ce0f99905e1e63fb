import json

import pytest

from fringetrack.stages import index
from made_up_results import add_sessions, session_id


@pytest.fixture(scope="module")
def entry(demo):
    return json.loads((demo / "results/sessions/two-baselines/.state.json").read_text())["entry"]


def test_new_sessions_rewrite_only_their_own_pages(entry, tmp_path):
    ids = add_sessions(tmp_path, entry, range(90), 10)
    index.run(tmp_path, ids, [])
    before = {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in tmp_path.rglob("*.html")}
    index.run(tmp_path, ids + add_sessions(tmp_path, entry, [91], 10), [])
    after = {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in tmp_path.rglob("*.html")}
    assert {str(path.relative_to(tmp_path)) for path in after if after[path] != before.get(path)} == {
        *("index.html", "nights/2020-01-04.html", "nights/year-2020.html"),
        *("satellites/index.html", "satellites/8.html"),
    }
    (tmp_path / ".fringetrack/pages.sqlite").write_text("damaged")
    index.run(tmp_path, [*ids, session_id(91)], [])
    assert all(path.read_bytes() == content for path, (_, content) in after.items())


def test_the_index_opens_on_the_last_night_and_leads_to_a_manoeuvre(page, entry, tmp_path):
    ids = add_sessions(tmp_path, entry, range(2001), 10)
    index.run(tmp_path, ids + add_sessions(tmp_path, entry, [2001], 10, departs=True, late_s=9.0), [])
    page.goto((tmp_path / "index.html").as_uri())
    assert page.inner_text("h1") == "The night of 2020-03-07"
    assert page.inner_text("#count") == "200 of 1200 rows"
    page.locator("li", has_text="departs from its elements: 9").get_by_role("link", name="MADE-UP 8").click()
    assert "departs in 1, the last among them" in page.inner_text("body")
    assert page.locator("tbody tr").count() == 201
    assert page.locator("figure").count() >= 2
    page.get_by_role("link", name="Unnamed passes").click()
    assert page.locator("tbody tr").count() == 401
