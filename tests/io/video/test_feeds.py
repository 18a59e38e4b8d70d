import re
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

from mpt_torch.io.video.addresses import is_live, parse_addresses
from mpt_torch.io.video.encoding import write_video
from mpt_torch.io.video.feeds import Feed, Timeouts
from mpt_torch.io.video.pacing import Pace
from tests.support.serving import Camera, motion_jpeg, rtsp, stalled, wait_for, whole_file

IMAGES = [np.full((48, 64, 3), 20 + 4 * index, np.uint8) for index in range(50)]
BRISK = Timeouts(first_retry=0.02, last_retry=0.1)


@contextmanager
def reading(url, stride=1, timeouts=BRISK):
    log = []
    feed = Feed(parse_addresses([f"door={url}"])[0], log.append, stride, timeouts)
    feed.start(threading.Event())
    try:
        yield feed, log
    finally:
        feed.stop()
        feed.join(time.monotonic() + 1)


def take(feed, count):
    frames = []

    def enough():
        frames.extend(filter(None, [feed.take()]))
        return len(frames) == count or feed.finished

    wait_for(enough)
    return frames


def position(frame):
    return round((frame.image().mean() - 20) / 4)


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("rtsp://admin:SECRET@camera.example:554/main", "camera.example_554"),
        ("RTSP://admin:SEC@RET@[::1]/main", "1"),
        ("rtsp://admin:SEC/RET@camera.example/main", "camera"),
        ("http://camera.example/video?user=a&password=SEC@RET", "camera"),
        ("rtsp://camera.example/user=admin_password=SECRET_channel=1.sdp", "camera.example"),
        ("rtmp://camera.example/live/SECRET", "camera.example"),
        ("lobby=https://a:SECRET@camera.example/", "lobby"),
        ("0", "webcam0"),
    ],
)
def test_names_hold_no_password(source, name):
    (address,) = parse_addresses([source])
    assert address.name == name
    assert "SEC" not in repr(address)


def test_names_are_distinct():
    sources = ["rtsp://site.example/1", "rtsp://site.example/2", "site.example-2=1"]
    assert [address.name for address in parse_addresses(sources)] == [
        "site.example",
        "site.example-3",
        "site.example-2",
    ]
    with pytest.raises(ValueError, match="two sources are named a"):
        parse_addresses(["a=0", "A=1"])


@pytest.mark.parametrize("source", ["rtps://a:SECRET@camera.example", "rtsp://a:SECRET", "a:SECRET@camera.example/1"])
def test_a_bad_address_is_named_by_its_position(source):
    with pytest.raises(ValueError, match=r"^source 2 ") as caught:
        parse_addresses(["0", source])
    assert "SECRET" not in str(caught.value)


def test_a_path_is_not_a_webcam(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "1").mkdir()
    assert [is_live(source) for source in ("0", "1", "a=b.mp4", "0001")] == [True, False, False, False]
    with pytest.raises(ValueError, match="no file 987 and no webcam"), reading("987"):
        pass


def test_rtsp_frames_keep_the_source_s_clock():
    with Camera(rtsp(IMAGES, 25)) as camera, reading(f"rtsp://127.0.0.1:{camera.port}/main") as (feed, log):
        frames = take(feed, 8)
    assert log[0] == "door: connected, 64x48 at 25 frames a second"
    assert [frame.number - frames[0].number for frame in frames] == [
        position(frame) - position(frames[0]) for frame in frames
    ]
    assert [frame.time for frame in frames] == pytest.approx([(frame.number - 1) / 25 for frame in frames])


@pytest.mark.parametrize("rate", [0.5, 7, 60])
@pytest.mark.parametrize("seed", range(3))
def test_a_rate_is_measured_through_a_backlog_and_jitter(rate, seed):
    filmed = np.arange(300) / rate
    arrivals = np.maximum(filmed + np.random.default_rng(seed).uniform(0, 0.6 / rate, 300), filmed[2])
    pace = Pace()
    steps = [pace.step(None, arrival, 10) for arrival in arrivals]
    assert pace.rate == pytest.approx(rate, rel=0.05)
    assert np.array(steps[200:]) == pytest.approx(1 / rate, rel=0.15)
    assert pace.step(None, arrivals[-1] + 8, 10) == pytest.approx(8, abs=1 / rate)  # the camera paused


def test_a_brief_connection_gives_a_rough_rate_for_the_outage_after_it():
    pace = Pace()
    pace.connect(None, 100.0)
    for arrival in (100.3, 100.3, 100.3, 100.43, 100.57):
        pace.step(None, arrival, 10)
    pace.connect(None, 105.0)
    assert pace.known and pace.rate == pytest.approx(7, rel=0.01)


def test_stamps_give_the_rate_where_none_is_stated():
    pace = Pace()
    steps = [pace.step(index / 12, 0.0, 10) for index in range(40)]
    assert [1 / pace.rate, *steps[1:]] == pytest.approx([1 / 12] * 40)


def test_an_outage_of_a_motion_jpeg_camera_counts_at_its_measured_rate():
    answer = motion_jpeg(IMAGES, 1 / 7)
    with Camera(answer) as camera, reading(f"http://127.0.0.1:{camera.port}/") as (feed, log):
        wait_for(lambda: log)
        first = take(feed, 2)[-1]
        camera.__exit__()
        time.sleep(1.5)
        with Camera(answer, camera.port):
            while (last := take(feed, 1)[0]).connection == 1:
                pass
    announced = float(re.fullmatch(r"door: connected, 64x48 at (.*) frames a second, as measured", log[0])[1])
    assert 3 < announced < 10  # a busy machine serves fewer than 7, and reads them unevenly
    seconds = last.arrival - first.arrival
    assert last.number - first.number == pytest.approx(last.frame_rate * seconds, rel=0.4)
    assert last.time - first.time == pytest.approx(seconds, rel=0.4)


def test_a_slow_reader_gets_the_newest_frame():
    with Camera(motion_jpeg(IMAGES, 0.005)) as camera, reading(f"http://127.0.0.1:{camera.port}/") as (feed, _):
        wait_for(lambda: feed.dropped > 20)
        (frame,) = take(feed, 1)
    assert frame.number > 20
    assert position(frame) == (frame.number - 1) % len(IMAGES)


def test_a_recording_loses_no_frame_to_a_cut_and_ends(tmp_path):
    noise = np.random.default_rng(0).integers(-15, 16, (len(IMAGES), 48, 64, 1))
    write_video(tmp_path / "video.mp4", (np.array(IMAGES) + noise).astype(np.uint8), 10)
    content = (tmp_path / "video.mp4").read_bytes()
    with (
        Camera(whole_file(content, cut=len(content) // 2)) as camera,
        reading(f"http://127.0.0.1:{camera.port}/video.mp4", stride=2) as (feed, _),
    ):
        frames = take(feed, 100)
    assert [(frame.number, position(frame)) for frame in frames] == [(index + 1, index) for index in range(0, 50, 2)]
    assert frames[-1].connection == 2


def test_a_stalled_connection_is_given_up_and_made_again():
    with (
        Camera(stalled) as camera,
        reading(f"http://127.0.0.1:{camera.port}/", timeouts=BRISK._replace(stall=0.2)) as (_, log),
    ):
        wait_for(lambda: len(camera.connections) >= 3)
        assert log == ["door: no picture for 0.2 s; reconnecting"]


def test_retries_back_off_and_do_not_show_the_password(monkeypatch):
    with Camera(motion_jpeg(IMAGES, 0.01, login="admin:right")) as camera:
        log, delays = [], []
        (address,) = parse_addresses([f"http://admin:wrong@127.0.0.1:{camera.port}/"])
        feed = Feed(address, log.append, 1, Timeouts())
        monkeypatch.setattr(
            feed._stopping, "wait", lambda delay: delays.append(delay) or len(delays) < 8 or feed.stop()
        )
        feed.start(threading.Event())
        wait_for(lambda: feed.finished)
    assert delays == [0.5, 1, 2, 4, 8, 16, 30, 30]
    assert len(log) == 1 and "401" in log[0] and "wrong" not in log[0]
