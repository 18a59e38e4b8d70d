"""Who may ask the service what, and its page in a real browser."""

import base64
import io
import json
import socket

import numpy as np
from PIL import Image

from mpt_torch.service import guards, web
from mpt_torch.sites.site_file import read_site
from tests.support.browser import browser_tab
from tests.support.serving import Camera, whole_file
from tests.support.walking import passages

PATHS = ["/", "/page.js", "/metrics", "/api/sources", "/api/status", "/api/events", "/api/picture?source=door"]
LINE = {"source": "door", "kind": "line", "name": "new", "points": [[1, 2], [3, 4]]}
TOKEN = "0123456789abcdef"


def test_another_page_can_neither_read_nor_change(start):
    running = start()
    running.show("door", passages()[:3])
    site, own = running.path.read_text(), f"127.0.0.1:{running.port}"
    foreign = [{"host": host} for host in ("shop.example", "localhost.example", "127.0.0.1.example", "a@localhost", "")]
    foreign += [{"origin": origin} for origin in ("http://shop.example", "null", "http://127.0.0.1:1")]
    foreign += [{"sec_fetch_site": "cross-site"}, {"sec_fetch_site": "same-site", "sec_fetch_dest": "iframe"}]
    for headers in foreign:
        assert {running.ask(path, **headers).status for path in PATHS} == {403}, headers
        assert running.ask("/api/regions", "POST", LINE, **headers).status == 403
    assert running.ask("/api/regions", "POST", json.dumps(LINE), content_type="text/plain").status == 415
    assert running.path.read_text() == site
    for headers in ({}, {"host": "localhost:9000"}, {"host": "[::1]"}, {"origin": f"http://{own}"}):
        assert {running.ask(path, **headers).status for path in PATHS} == {200}
    page = running.ask("/", sec_fetch_site="cross-site", sec_fetch_dest="document")  # a link to it
    assert page.status == 200 and "frame-ancestors 'none'" in page.headers["content-security-policy"]
    assert {running.ask(path).status for path in ("/docs", "/openapi.json", "/site.yaml")} == {404}


def test_with_a_token_only_the_health_check_is_open(start):
    running = start(token=TOKEN)
    running.show("door", passages()[:3])
    for wrong in ("", "Bearer", f"Bearer {TOKEN}0", "Basic !", "Bearer é", "Basic é", TOKEN):
        assert {running.ask(path, authorization=wrong).status for path in [*PATHS, "/healthz/", "/none"]} == {401}
    assert running.ask("/api/regions", "POST", LINE).status == 401
    assert running.get("/healthz") == {"status": "ok"}
    for right in (f"Bearer {TOKEN}", f"Basic {base64.b64encode(f'me:{TOKEN}'.encode()).decode()}"):
        assert {running.ask(path, authorization=right, host="shop.example").status for path in PATHS} == {200}
        assert running.ask("/api/regions", "POST", LINE, authorization=right, origin="http://a.example").status == 403


def test_requests_have_limits_and_bad_ones_change_nothing(start, monkeypatch):
    running = start()
    site = running.path.read_text()
    changes = [
        {"address": "x"},
        {"kind": "address"},
        {"name": "a\nb"},
        {"name": ""},
        {"name": "a" * 65},
        {"name": "\ud800"},
    ]
    changes += [
        {"points": own} for own in ([], [[1, 2], [1, 2]], [[1, 2], [float("nan"), 4]], [[1e300, 2], [3, 4]], "x")
    ]
    for change in changes:
        assert running.ask("/api/regions", "POST", LINE | change).status == 422, change
    for body in (b"{", b"[" * 60_000, b"\xff"):
        assert running.ask("/api/regions", "POST", body, content_type="application/json").status in (400, 422)
    assert running.ask("/api/regions", "POST", LINE | {"source": "../a"}).status == 404
    assert running.ask("/api/regions", "DELETE", LINE).status == 409
    assert running.ask("/api/regions", "POST", LINE | {"name": "a" * 66_000}).status == 413
    assert running.ask("/api/regions", "POST", iter([bytes(66_000)]), content_type="application/json").status == 413
    assert running.ask(f"/api/picture?source={'a' * 3000}").status == 414
    assert {running.ask(f"/api/events?{query}").status for query in ("after=x", "after=-1", f"after={2**70}")} == {422}
    assert running.path.read_text() == site

    for module in (guards, web):
        monkeypatch.setattr(module, "PATIENCE", 0.1)
    with socket.create_connection(("127.0.0.1", running.port), 60) as silent:
        assert silent.recv(1) == b""


def test_blur_hides_people_on_the_page_and_in_the_still_also_where_they_are_ignored(start, tmp_path):
    def stripes(image):
        return np.abs(np.diff(np.asarray(Image.open(image).convert("L"), float)[36:64, 9:20], axis=0)).mean()

    for blur in (False, True):
        with start(
            "sources: {door: {address: '0', ignore: [[0, 0], [160, 0], [160, 96], [0, 96]]}}", blur=blur
        ) as running:
            running.show("door", passages()[:1])
            assert running.get("/api/sources")[0]["in_view"] == 0
            picture = io.BytesIO(running.ask("/api/picture?source=door").body)
        assert [stripes(own) < 10 for own in (picture, tmp_path / "store/cameras/door/still.jpg")] == [blur] * 2


def test_a_line_that_is_drawn_on_the_page_is_counted_and_names_stay_text(start, tmp_path):
    running, name = start(), "<img src=x onerror=alert(1)>"
    running.show("door", (frames := passages(2))[:30])
    address = f"http://127.0.0.1:{running.port}/"
    with browser_tab(tmp_path / "browser") as tab:
        tab.call("Page.navigate", url=address)
        tab.wait("document.querySelector('.view img')?.naturalWidth == 160")
        tab.click("[data-kind=line]")
        tab.click(".view svg", 0.25, 0.05)
        tab.click(".view svg", 0.25, 0.95)
        tab.call("Input.insertText", text=name)
        tab.click(".save")
        running.until(lambda: len(running.get("/api/sources")[0]["regions"]) == 3)
        assert read_site(running.path).camera("door").regions.lines[name].tolist() == [[40, 5], [40, 91]]
        running.show("door", frames[30:])
        tab.wait(f"document.body.innerText.includes('crossed {name}: left')")
        tab.wait(f"document.querySelector('.counts').innerText.includes('{name}\\ttoday 0 right, 1 left')")
        assert tab.value("document.images.length") == 1 and "hunter2" not in tab.value("document.body.innerHTML")
        asked = [own["params"]["request"]["url"] for own in tab.notices if own["method"] == "Network.requestWillBeSent"]
        assert all(url.removeprefix("blob:").startswith((address, "data:")) for url in asked)
        assert "Runtime.exceptionThrown" not in [own["method"] for own in tab.notices]

        site = running.path.read_text()
        with Camera(whole_file(b"<html>another page</html>")) as other:
            tab.call("Page.navigate", url=f"http://127.0.0.1:{other.port}/")
            tab.wait("document.body?.innerText == 'another page'")
        attempts = f"""Promise.allSettled([
            fetch('{address}api/sources'),
            fetch('{address}api/regions', {{method: 'POST', mode: 'no-cors', body: '{json.dumps(LINE)}'}}),
            Object.assign(new Image(), {{src: '{address}api/picture?source=door'}}).decode(),
        ]).then(all => all.map(own => own.status))"""
        assert tab.value(attempts) == ["rejected"] * 3 and running.path.read_text() == site
