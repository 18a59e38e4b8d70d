"""What people send on: renders with counts and poses, and pictures in which nobody can be recognised."""

import base64
import io
import json
import re
from itertools import combinations

import numpy as np
import pytest
from PIL import Image

from mpt_torch import count_tracks, track_files
from mpt_torch.analytics import maps
from mpt_torch.archive.records import record_file
from mpt_torch.archive.showing import among
from mpt_torch.io import rendering
from mpt_torch.io.tables.results import write_tracks
from mpt_torch.io.video.decoding import decode_frames
from mpt_torch.io.video.drawing import colour_of, draw_regions, draw_tracks
from mpt_torch.io.video.labels import Layout
from tests.support.commands import mpt
from tests.support.footage import encode
from tests.support.own_detectors import QUICK, detect

FRAMES = 8
TRACKED, FAINT, IGNORED, NOBODY = ((left, 70, left + 50, 170) for left in (20, 110, 200, 290))
PATTERN = np.kron(np.indices((48, 90)).sum(0) % 2, np.full((4, 4), 255))[..., None].repeat(3, 2).astype(np.uint8)
FOUND = [[*TRACKED, 0.9], [*FAINT, 0.15], [*IGNORED, 0.9]]
DETECTOR = f"import numpy as np\ndef detect(frames):\n    return [np.array({FOUND}) for _ in frames]\n"


def hidden(image):
    """For each of the four boxes, whether its pattern is gone."""
    return [image[y1 + 8 : y2 - 8, x1 + 8 : x2 - 8].std() < 25 for x1, y1, x2, y2 in (TRACKED, FAINT, IGNORED, NOBODY)]


def all_hidden(path):
    return [hidden(frame.image) for frame in decode_frames(path)] == [[True, True, True, False]] * FRAMES


@pytest.fixture
def scene(tmp_path, monkeypatch):
    """A video, its detections in a file and from a function, and a site file that ignores one of them."""
    monkeypatch.chdir(tmp_path)
    encode(tmp_path / "cam.mkv", [PATTERN] * FRAMES, "ffv1")
    rows = (f"{frame},{','.join(map(str, row))}\n" for frame in range(1, FRAMES + 1) for row in FOUND)
    (tmp_path / "found.csv").write_text("frame,x1,y1,x2,y2,score\n" + "".join(rows))
    (tmp_path / "own.py").write_text(DETECTOR)
    (tmp_path / "site.yaml").write_text("ignore: [[[190, 0], [260, 0], [260, 190], [190, 190]]]\n")
    return tmp_path


@pytest.fixture
def backgrounds(monkeypatch):
    """The frames that the report's maps are drawn on."""
    frames, draw = [], maps.path_map
    monkeypatch.setattr(maps, "path_map", lambda tally, frame: frames.append(frame) or draw(tally, frame))
    return frames


@pytest.mark.parametrize("options", [{"detections": "found.csv"}, {"detector": "own.py:detect", "stride": 3}])
@pytest.mark.parametrize("later", [False, True])
def test_tracking_hides_every_detection(scene, options, later):
    for blur in [False] * later + [True]:
        tracks = track_files("cam.mkv", output="out", render=True, blur=blur, site="site.yaml", **options, **QUICK)
    assert len(set(tracks["cam"]["id"].to_pylist())) == 1
    assert all_hidden(scene / "out/cam.mp4")


def test_later_pictures_hide_every_detection_and_stay_so(scene, backgrounds):
    track_files("cam.mkv", output="out", detections="found.csv", site="site.yaml", **QUICK)
    mpt("render", "cam.mkv", "out", "-o", "named", "--blur", "--cmc", "none")
    assert all_hidden(scene / "named/cam.mp4")
    for blur in ([], ["--blur"]):
        mpt("count", "out", *blur)
    track_files("cam.mkv", output="out", detections="found.csv", site="site.yaml", render=True, blur=True, **QUICK)
    mpt("render", "out", "-o", "remembered", "--cmc", "none")
    assert all_hidden(scene / "remembered/cam.mp4")
    mpt("count", "out")
    assert [hidden(frame) for frame in backgrounds] == [[False] * 4, *[[True, True, True, False]] * 2]


@pytest.mark.filterwarnings("ignore:.*default detector")
def test_without_a_detector_no_picture_is_shown_and_no_recorded_code_is_run(scene, backgrounds, monkeypatch):
    monkeypatch.setenv("MPT_WEIGHTS_URL", (scene / "none").as_uri())
    monkeypatch.setenv("MPT_CACHE", str(scene / "cache"))
    track_files("cam.mkv", output="out", format="csv", detector="own.py:detect", **QUICK)
    record = json.loads((path := record_file(scene / "out/cam.csv", "cam")).read_text())
    record["provenance"]["networks"] = {"detector": "own.py:detect"}
    path.write_text(json.dumps(record))
    with pytest.warns(UserWarning, match="picture is left out.*--detector"):
        count_tracks("out", "counts", blur=True)
    for encoded in re.findall(r'base64,(.*?)"', (scene / "counts/report.html").read_text()):
        assert Image.open(io.BytesIO(base64.b64decode(encoded))).format == "PNG"
    mpt("render", "out", "--blur", status=1)
    assert not (scene / "out/cam.mp4").exists()
    count_tracks("out", "counts", blur=True, detector="own.py:detect")
    assert backgrounds[0] is None and hidden(backgrounds[1]) == [True, True, True, False]


def test_frames_that_were_not_looked_at_are_covered_all_the_way():
    find = among(np.array([[1, 0, 0, 20, 50, 0.2], [7, 60, 0, 80, 50, 0.2], [200, 0, 0, 9, 9, 1]]))
    assert [0, 0, 80, 50] in find(4, PATTERN).tolist()
    assert find(7, PATTERN).tolist() == [[60, 0, 80, 50]]
    assert not len(find(100, PATTERN))


def test_a_render_counts_as_it_goes(scene, monkeypatch):
    rows = [[at + 1, 1, 40 * at, 70, 40 * at + 40, 170, 1, 0] for at in range(FRAMES)]
    write_tracks(scene / "out/cam.csv", np.array(rows, float), "csv")
    (scene / "site.yaml").write_text("lines: {gate: {points: [130, 190, 130, 30], directions: [in, out]}}\n")
    captions = []
    monkeypatch.setattr(rendering, "draw_regions", lambda *given: captions.append(given[3]) or draw_regions(*given))
    mpt(
        "render",
        "cam.mkv",
        "out",
        "--site",
        "site.yaml",
        "--zone",
        "till=160,99,240,99,240,190,160,190",
        "--cmc",
        "none",
    )
    assert [own["line", "gate"] for own in captions] == ["gate: 0 in, 0 out"] * 3 + ["gate: 1 in, 0 out"] * 5
    assert [own["zone", "till"][6:] for own in captions[3:7]] == [
        f"{now} now, {total} in all" for now, total in ("00", "11", "11", "01")
    ]
    red, green, _ = next(decode_frames(scene / "out/cam.mp4")).image[130:180, 130].mean(0)
    assert red > green + 60


@pytest.mark.parametrize("seed", range(3))
def test_no_label_hides_another(seed):
    corners = np.random.default_rng(seed).uniform((-20, -20), (200, 120), (30, 2))
    tracks = np.column_stack([np.ones(30), np.arange(100, 130), corners, corners + np.array([30, 70])])
    image, layout = np.zeros((360, 640, 3), np.uint8), Layout(360, 640)
    image = draw_regions(image, {"gate": np.array([[90, 40], [90, 300]])}, {}, layout=layout)
    image = draw_tracks(image, tracks, 1, layout=layout)
    assert len(layout.placed) == 31
    for label, left, top in layout.placed:
        assert np.array_equal(image[top : top + label.height, left : left + label.width], label)
    for (a, ax, ay), (b, bx, by) in combinations(layout.placed, 2):
        assert ax + a.width <= bx or bx + b.width <= ax or ay + a.height <= by or by + b.height <= ay


def test_keypoints_and_rotated_boxes_follow_their_track_between_strides(scene):
    encode(scene / "cam.mkv", [np.zeros_like(PATTERN)] * 3, "ffv1")
    shifts = np.array([0, 100.0])[:, None, None] * (1, 0)
    corners = np.array([[80, 40], [140, 100], [80, 160], [20, 100]]) + shifts
    keypoints = np.dstack([np.array([[80, 100], [80, 70]]) + shifts, [[1, 0.1]] * 2])
    tracks = np.array([[1, 3, 20, 40, 140, 160, 1, 0], [3, 3, 120, 40, 240, 160, 1, 0]])
    write_tracks(scene / "out/cam.parquet", tracks, "parquet", extras={"corners": corners, "keypoints": keypoints})
    mpt("render", "cam.mkv", "out", "--cmc", "none")
    for frame, shift in zip(decode_frames(scene / "out/cam.mp4"), (0, 50, 100), strict=True):
        bright = frame.image.max(2) > max(colour_of(3)) / 2
        assert [bright[y, x + shift] for x, y in ((80, 100), (110, 70), (80, 70), (140, 60))] == [1, 1, 0, 0]


@pytest.mark.filterwarnings("ignore:.*(no data|hole|begins at)")
@pytest.mark.parametrize("format", ["mot", "parquet"])
def test_a_recording_is_counted_and_drawn_across_its_joins_and_holes(scene, format, backgrounds):
    (scene / "door").mkdir()
    for name, first in (("075959", 0), ("080000", 10), ("100000", 5)):
        frames = np.full((10, 96, 160, 3), 60, np.uint8)
        for at, frame in enumerate(frames, first):
            frame[20:80, 4 * at : 4 * at + 30] = (230, 30, 30)
        encode(scene / f"door/20260301_{name}.mp4", frames, rate=10, crf="8")
    (scene / "site.yaml").write_text("timezone: Asia/Tokyo\nsources: {door: {files: door/*.mp4}}")
    track_files([], output="out", site="site.yaml", format=format, detector=detect, **QUICK)
    counts = count_tracks("out", "counts", lines={"gate": (53, 0, 53, 96)})
    assert [own[11:] for own in counts["crossings"]["clock"].to_pylist()] == [
        "08:00:00.000+09:00",
        "10:00:00.500+09:00",
    ]
    assert [row["count"] for row in counts["hours"].to_pylist() if row["direction"] == "left"] == [0, 1, None, 1]
    assert counts["gaps"]["seconds"].to_pylist() == [7199]
    assert counts["sources"].select(["clock_from", "covered"]).to_pylist() == [{"clock_from": "names", "covered": 3}]
    assert backgrounds[0].shape == (96, 160, 3)
    mpt("render", "door", "out", "--cmc", "none")
    times = [frame.time for frame in decode_frames(scene / "out/door.mp4")]
    assert (len(times), round(times[-1], 1)) == (30, 3.8)
