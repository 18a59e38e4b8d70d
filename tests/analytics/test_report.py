"""The report in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from mpt_torch.analytics.counting import count_tracks
from mpt_torch.io.tables.results import write_tracks
from mpt_torch.sites.site_file import parse_site
from tests.support.footage import encode

NAMES = {
    "source": "<img src=x onerror=document.title='run'> &amp;",
    "line": "</script><script>document.title='run'</script>",
    "zone": '" onload="x $\\frac$ \u5165\u53e3',
    "class": "<b>person</b>",
}
SPOT = (250, 60)  # of a green square in the video
# A page that holds the report in a frame, uses it as a reader would, and prints what it finds.
PROBE = """<iframe src="out/report.html" width="1300" height="3000"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, all = (selector) => [...page.querySelectorAll(selector)];
  const map = page.querySelector(".map"), image = map.querySelector("img"), box = image.getBoundingClientRect();
  const canvas = Object.assign(document.createElement("canvas"), {width: box.width, height: box.height});
  const pen = canvas.getContext("2d");
  pen.drawImage(image, 0, 0, box.width, box.height);
  const pixels = pen.getImageData(0, 0, canvas.width, canvas.height).data;
  let x = 0, y = 0, green = 0;
  for (let at = 0; at < pixels.length / 4; at++) {
    if (pixels[4 * at + 1] > 170 && pixels[4 * at] < 40 && pixels[4 * at + 2] < 40) {
      x += at % canvas.width; y += Math.floor(at / canvas.width); green++;
    }
  }
  const place = {clientX: box.left + x / green + 0.5, clientY: box.top + y / green + 0.5, bubbles: true};
  const picked = ["mousemove", "click", "click", "click"].map((type) => {
    image.dispatchEvent(new MouseEvent(type, place));
    return page.querySelector(type === "click" ? "output" : ".pointer").textContent;
  });
  const entries = [page.querySelector("pre").textContent], kind = page.querySelector("select");
  for (const value of ["ignore", "ground"]) {
    kind.value = value;
    kind.dispatchEvent(new Event("change"));
    for (const [right, down] of [[0, 0], [-90, 0], [-90, 90], [0, 90]]) {
      const moved = {...place, clientX: place.clientX + right, clientY: place.clientY + down};
      image.dispatchEvent(new MouseEvent("click", moved));
    }
    all("input").forEach((input, at) => {
      input.value = [0, 0, 2, 0, 2, 2, 0, 2][at];
      input.dispatchEvent(new Event("input", {bubbles: true}));
    });
    entries.push(page.querySelector("pre").textContent);
  }
  page.querySelector("button").click();
  document.querySelector("pre").textContent = JSON.stringify({
    picked, entries, dots: all(".dot").length, title: page.title, scripts: all("script").length,
    images: all("img").map((own) => [own.alt, own.naturalWidth > 300]),
    addresses: all("[src], [href]").map((own) => (own.getAttribute("src") ?? own.getAttribute("href")).slice(0, 5)),
    headings: all("section h2").map((own) => own.textContent), labels: all(".label").map((own) => own.textContent),
    rows: all("tr").map((row) => [...row.cells].map((cell) => cell.textContent)),
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
  });
};
</script>"""


@pytest.fixture
def chromium(tmp_path):
    """A function that gives a page's markup once it has loaded."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("MPT_REQUIRE_DATA") else pytest.skip)("chromium is not on PATH")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync "
    flags += "--disable-component-update --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [program, *flags.split(), "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'user'}"]
    return lambda page: subprocess.run([*command, page.as_uri()], capture_output=True, timeout=120, check=True).stdout


def walker(count=1):
    return np.array([[at + 1, id, 30 * at, 80, 30 * at + 20, 150, 1, 0] for at in range(6) for id in range(count)])


def test_the_page_works_offline_names_stay_text_and_a_click_gives_true_pixels(tmp_path, chromium):
    image = np.full((180, 320, 3), 90, np.uint8)
    image[SPOT[1] - 4 : SPOT[1] + 4, SPOT[0] - 4 : SPOT[0] + 4] = (0, 255, 0)
    video = encode(tmp_path / "video.mkv", [image] * 6, "ffv1")
    write_tracks(path := tmp_path / f"{NAMES['source']}.csv", walker(), "csv", np.arange(6) / 5, {0: NAMES["class"]})
    zones = {NAMES["zone"]: (120, 100, 200, 100, 200, 170, 120, 170)}
    count_tracks(path, tmp_path / "out", lines={NAMES["line"]: (90, 20, 90, 170)}, zones=zones, videos=video)
    (tmp_path / "probe.html").write_text(PROBE)
    found = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", chromium(tmp_path / "probe.html").decode())[1]))

    assert (found["title"], found["scripts"], found["overflows"]) == ("Counts", 1, False)
    titles = ["Paths", "Heat map", "Present over time", "Time spent", "Crossings"]
    assert found["images"] == [[title, True] for title in titles]
    assert set(found["addresses"]) == {"data:"}
    assert found["headings"] == [NAMES["source"]]
    assert found["labels"] == [NAMES["line"], NAMES["zone"]] * 2
    assert [NAMES["line"], NAMES["class"], "1", "0"] in found["rows"]
    point = found["picked"][0]
    assert [int(value) for value in point.split(",")] == pytest.approx(SPOT, abs=1)
    assert found["picked"][2:] == [f"--line NAME={point},{point}", f"--zone NAME={point},{point},{point}"]
    assert found["dots"] == 0
    area, ground = (parse_site(text, tmp_path / "site.yaml").camera(NAMES["source"]) for text in found["entries"][1:])
    assert "zones:" in found["entries"][0]
    assert area.ignores(np.array([[230, 70, 240, 80], [260, 70, 270, 80]])).tolist() == [True, False]
    assert ground.ground.to_metres(np.array([SPOT], float))[0] == pytest.approx((0, 0), abs=0.1)


def test_of_many_sources_the_busiest_are_listed_and_drawn(tmp_path):
    for index in range(230):
        write_tracks(tmp_path / f"cam{index}.txt", walker(3 if index == 222 else 1))
    count_tracks(tmp_path, tmp_path / "out", frame_rate=5, pictures=1, return_tables=False)
    page = (tmp_path / "out/report.html").read_text()
    assert re.findall("<section[^>]*><h2>(.*?)</h2>", page) == ["cam222"]
    assert len(re.findall(r">cam\d+<", page)) == 201
    assert "<b>232</b> tracks" in page and "No video of this source is known" in page
    assert len(page) < 400_000


def test_results_that_are_empty_relative_or_wild_are_drawn_too(tmp_path):
    (tmp_path / "empty.txt").touch()
    (tmp_path / "relative.txt").write_text("1,1,0.2,0.2,0.1,0.3,1\n2,1,0.7,0.2,0.1,0.3,1\n")
    (tmp_path / "wild.txt").write_text("1,1,-5e8,5,0,0,1\n2000000000,1,5e8,5,9,9,1\n")
    with pytest.warns(UserWarning, match="wild: the boxes are in pixels"):
        counts = count_tracks(tmp_path, tmp_path / "out", lines={"a": (0.5, 0, 0.5, 1)}, frame_rate=30)
    assert counts["crossings"]["source"].to_pylist() == ["relative"]
    page = (tmp_path / "out/report.html").read_text()
    assert page.count("<img") == 2 + 5 + 5 and "This source has no tracks" in page
