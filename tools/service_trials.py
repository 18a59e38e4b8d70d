"""The trials of `mpt serve` that take too long for the tests. Each prints its figures for docs/results/service.md.

    python tools/service_trials.py kills out/kills              # 20 kills at random moments
    python tools/service_trials.py soak out/soak                # 16 cameras for 20 minutes, some of them dropping
    python tools/service_trials.py week out/week                # a simulated week
    python tools/service_trials.py capacity out/capacity --video street.mp4 [options of mpt serve]

The folder must be new. `capacity` needs an idle machine.
"""

import argparse
import itertools
import json
import random
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import av
import numpy as np
import psutil
from mock_cameras import WALKER_FLAGS, MockCamera, Served, walker, write_site

from mpt_torch import count_tracks
from mpt_torch.io.video.frames import LiveFrame
from mpt_torch.service.plan import PlanFile
from mpt_torch.service.running import Service
from mpt_torch.streams.options import TrackOptions
from mpt_torch.streams.stored_cameras import find_cameras

DAY = 86_400
RATE, WIDTH, HEIGHT = 10, 1280, 720  # of the cameras in `capacity`


def webhook(received: list[dict]) -> ThreadingHTTPServer:
    """Start a receiver that appends each event to `received`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            if body := self.rfile.read(int(self.headers["Content-Length"])):
                received.append(json.loads(body))
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_: Any) -> None:
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server


def kills(folder: Path, times: int = 20) -> None:
    """Kill the service while it is being asked for events, and compare all that it had served with its log."""
    chance, served, received, missing = random.Random(0), dict[int, dict](), list[dict](), []
    with ExitStack() as stack:
        cameras = [stack.enter_context(MockCamera(walker(), rate)) for rate in (17, 19, 23)]
        hook = f"http://127.0.0.1:{webhook(received).server_port}/"
        write_site(folder, [camera.address for camera in cameras], events={"webhook": hook})
        for _ in range(times):
            with Served(folder, *WALKER_FLAGS) as service:
                end = time.monotonic() + chance.uniform(0.2, 7)
                while time.monotonic() < end:
                    served |= {own["number"]: own for own in service.get(f"/api/events?after={max(served, default=0)}")}
                    time.sleep(0.02)
                last_frame = service.get("/api/sources")[0]["last_frame"]
                service.process.kill()
            stored = {camera.name: camera.read().coverage for camera in find_cameras(folder / "store")}
            if last_frame and len(stored.get("cam0", ())) and last_frame - stored["cam0"][-1, 1] < 8:
                missing.append(last_frame - stored["cam0"][-1, 1])
        with Served(folder, *WALKER_FLAGS) as service:
            time.sleep(3)
            log = service.get("/api/events")
            time.sleep(2)
    passages = Counter((own["source"], own["kind"], own.get("id"), own["time"]) for own in log)
    rows = [camera.read() for camera in find_cameras(folder / "store")]
    reused = sum(
        len(set(np.searchsorted(own.coverage[:, 0], own.times[own.tracks[:, 1] == id] + 1e-3))) > 1
        for own in rows
        for id in set(own.tracks[:, 1])
    )
    faults = {
        "served and then lost or changed": sum(log[number - 1 : number] != [own] for number, own in served.items()),
        "out of order": sum(own["number"] != number for number, own in enumerate(log, 1)),
        "repeated in the log": sum(count - 1 for count in passages.values()),
        "never delivered": len({own["number"] for own in log} - {own["number"] for own in received}),
        "ids used in two runs": reused,
    }
    print(f"{times} kills, {len(served)} events served, {len(log)} in the log: {faults}")
    print(f"delivered twice: {len(received) - len({own['number'] for own in received})}")
    print(f"a kill cost at most {max(missing):.1f} s of stored tracks")
    if any(faults.values()):
        raise SystemExit(1)


def soak(folder: Path, minutes: int) -> None:
    """Follow 16 cameras, of which four fail in turn, while their state, pictures and events are asked for."""
    chance, delays, last = random.Random(0), [], 0
    with ExitStack() as stack:
        cameras = [stack.enter_context(MockCamera(walker(), 4 + index / 50)) for index in range(16)]
        hook = f"http://127.0.0.1:{webhook([]).server_port}/"
        write_site(folder, [camera.address for camera in cameras], events={"webhook": hook})
        service = stack.enter_context(Served(folder, *WALKER_FLAGS))
        process, began, second = psutil.Process(service.process.pid), time.monotonic(), 0
        print("minute, MB, open files, threads, CPU seconds, frames, dropped, events")
        while second <= 60 * minutes:
            for event in service.get(f"/api/events?after={last}"):
                last = event["number"]
                if event["kind"] == "crossing" and int(event["source"][3:]) >= 4:
                    delays.append(time.time() - event["time"])
            time.sleep(0.1)
            if time.monotonic() - began < second:
                continue
            sources = service.get("/api/sources")
            if sources[second % 16]["width"]:
                service.read(f"/api/picture?source=cam{second % 16}")
            if second % 15 == 0:
                for camera in cameras[:4]:
                    camera.state = chance.choice(["up", "up", "down", "stalled"])
            if second % 60 == 0:
                service.read("/metrics")
                frames, dropped = (sum(source[key] for source in sources) for key in ("frames", "dropped"))
                used = process.memory_info().rss / 1e6, process.num_fds(), process.num_threads()
                figures = second // 60, *used, sum(process.cpu_times()[:2]), frames, dropped, last
                print(", ".join(f"{figure:.0f}" for figure in figures), flush=True)
            second += 1
        log = [event for after in range(0, last, 10_000) for event in service.get(f"/api/events?after={after}")]
    print(dict(Counter(event["kind"] for event in log)))
    print("seconds from a crossing's frame to the API, median, 99% and most:", np.percentile(delays, [50, 99, 100]))


class SimulatedCamera:
    """Frames as fast as they are taken. It is on for six hours a day, and every five minutes 20 people pass."""

    failure, dropped, is_complete, finished = None, 0, True, False

    def __init__(self, name: str) -> None:
        self.name, self.start_time, self.time = name, time.time(), 0.0
        self._frames = self._generate()

    def _generate(self) -> Iterator[LiveFrame]:
        for period in (period for period in itertools.count() if 300 * period % DAY < DAY / 4):
            passing = [(step / 5, 3 + 6 * step) for step in range(23)]
            for offset, left in [*passing, *((moment, 0) for moment in range(12, 300, 9))]:
                self.time, image = 300 * period + offset, np.full((8, 8, 3), left, np.uint8)
                yield LiveFrame(round(self.time * 5) + 1, self.time, self.start_time + self.time, 5, 1, image.copy)

    def take(self) -> LiveFrame:
        return next(self._frames)

    def start(self, *_: object) -> None:
        pass

    stop = join = start


def _people(frames: list[np.ndarray]) -> list[np.ndarray]:
    lefts = [int(frame[0, 0, 0]) for frame in frames]
    return [
        np.array([[x, 70 * row, x + 24, 70 * row + 56, 0.9] for row in range(20 * bool(x))]).reshape(-1, 5)
        for x in lefts
    ]


def week(folder: Path) -> None:
    """Run the whole service but for its web server on a simulated week, with two days' retention."""
    zones = {"porch": [[100, 0], [130, 0], [130, 1500], [100, 1500]]}
    write_site(folder, ["0"], lines={"gate": [80, 0, 80, 1500]}, zones=zones, retention_days=2)
    given = {"detector": _people, "reid": "none", "cmc": "none", "device": "cpu", "look": "all"}
    camera: Any = SimulatedCamera("cam0")
    options, process = TrackOptions.of(given, folder / "store", lasting=False), psutil.Process()
    print("day, MB, open files, events, parts")
    with Service(PlanFile(folder / "site.yaml"), options, lambda _: camera) as service:
        for hour in range(1, 7 * 24 + 1):
            while camera.time < 3600 * hour:
                service.tick()
            service.recorder.save()
            service.recorder.tidy(now := camera.start_time + camera.time)
            service.events.today(None, now)
            if hour % 24 == 0:
                parts, memory = len(list(folder.rglob("*.parquet"))), process.memory_info().rss / 1e6
                print(f"{hour // 24}, {memory:.0f}, {process.num_fds()}, {service.events.last}, {parts}", flush=True)
        print(f"{service.watches['cam0'].frames} frames; {sum(service.watches['cam0'].crossings.values())} crossings")
    kept = count_tracks(folder / "store", lines={"gate": [80, 0, 80, 1500]})["crossings"]
    print(f"{7 * 72 * 20} people passed; mpt count finds {len(kept)} crossings in the two days that were kept")


def _encoded(video: Path, busy: bool) -> list[bytes]:
    """Five seconds of a video there and back as H.264, or else a still, empty scene with a sensor's noise."""
    with av.open(video) as source:
        step = max(round(float(source.streams.video[0].average_rate or RATE) / RATE), 1)
        frames = itertools.islice(source.decode(video=0), 0, 5 * RATE * step, step)
        images = [frame.to_ndarray(width=WIDTH, height=HEIGHT, format="yuv420p") for frame in frames]
    if not busy:
        scene, chance = np.median(images[::5], 0), np.random.default_rng(0)
        images = [(scene + chance.normal(0, 1.5, scene.shape)).clip(0, 255).astype(np.uint8) for _ in range(RATE)]
    encoder: Any = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height, encoder.pix_fmt = WIDTH, HEIGHT, "yuv420p"
    encoder.framerate, encoder.time_base = Fraction(RATE), Fraction(1, RATE)
    encoder.options = {"preset": "veryfast", "tune": "zerolatency", "g": str(2 * RATE), "crf": "26"}
    looped = (av.VideoFrame.from_ndarray(image, "yuv420p") for image in images + images[::-1])
    return [bytes(packet) for frame in looped for packet in encoder.encode(frame)]


def capacity(folder: Path, video: Path, flags: list[str], seconds: float) -> None:
    """Search for the most cameras of which under 2% of the frames are dropped, by doubling and then halving."""
    print("scene, cameras, frames tracked a second by each, % dropped, cores used")
    for scene in ("quiet", "busy"):
        with MockCamera(_encoded(video, scene == "busy"), RATE, "video/h264") as camera:
            write_site(folder / scene, [camera.address])
            with Served(folder / scene, *flags) as service:
                process, deadline = psutil.Process(service.process.pid), time.monotonic() + seconds / 2
                most, too_many, count = 0, 0, 8 if scene == "quiet" else 2
                while too_many != most + 1 and time.monotonic() < deadline:
                    write_site(folder / scene, [camera.address] * count)
                    while [own["state"] for own in service.get("/api/sources")] != ["live"] * count:
                        if time.monotonic() > deadline + 10:
                            break
                        time.sleep(0.5)
                    time.sleep(5)
                    before = _totals(service, process)
                    time.sleep(8)
                    frames, dropped, cpu, elapsed = _totals(service, process) - before
                    rate, share = frames / elapsed / count, dropped / max(frames + dropped, 1)
                    print(f"{scene}, {count}, {rate:.1f}, {100 * share:.1f}, {cpu / elapsed:.2f}", flush=True)
                    most, too_many = (count, too_many) if share < 0.02 and rate > 0.95 * RATE else (most, count)
                    count = (most + too_many) // 2 if too_many else 2 * count
        print(f"{scene}: it keeps up with {most} cameras" + (f", and not with {too_many}" if too_many else " or more"))


def _totals(service: Served, process: psutil.Process) -> np.ndarray:
    sources = service.get("/api/sources")
    counts = [sum(source[key] for source in sources) for key in ("frames", "dropped")]
    return np.array([*counts, sum(process.cpu_times()[:2]), time.monotonic()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trial", choices=["kills", "soak", "week", "capacity"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--video", type=Path, help="for capacity: a fixed camera's view of people")
    parser.add_argument("--seconds", type=float, default=150, help="for capacity: no step begins after these")
    parser.add_argument("--minutes", type=int, default=20, help="for soak")
    arguments, flags = parser.parse_known_args()
    if (arguments.trial == "capacity") != bool(arguments.video) or (flags and not arguments.video):
        parser.error("capacity needs --video, and only capacity takes that and the options of mpt serve")
    arguments.folder.mkdir(parents=True)
    if arguments.trial == "capacity":
        capacity(arguments.folder, arguments.video, flags, arguments.seconds)
    elif arguments.trial == "soak":
        soak(arguments.folder, arguments.minutes)
    else:
        (kills if arguments.trial == "kills" else week)(arguments.folder)


if __name__ == "__main__":
    main()
