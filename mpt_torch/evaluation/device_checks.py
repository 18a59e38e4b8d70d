"""Running each part of the tracker on a device, and comparing it with the eager step on the CPU."""

import functools
import platform
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from mpt_torch import __version__
from mpt_torch.batch.runner import STEPS_FOR_A_GRAPH
from mpt_torch.batch.videos import track_videos
from mpt_torch.engines.toolchain import missing_tool, recent_failure
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.ops.assignment import assign
from mpt_torch.ops.boxes import all_pairs, iou
from mpt_torch.streams.multi import MultiStreamTracker
from mpt_torch.system.devices import first_line, step_device
from mpt_torch.system.onnx_runtime import why_no_cuda
from mpt_torch.tracking.columns import Detected
from mpt_torch.tracking.presets import preset_names
from mpt_torch.tracking.settings import Settings
from mpt_torch.vision.networks import Networks
from mpt_torch.vision.observations import FrameInput, VideoContext

Check = Callable[[str], str]
"""Takes a device, and says how close it came to the CPU. Raises an error if that is not close enough."""

_BOX_TOLERANCE = 0.05  # pixels, for the step in float32
_HALF_TOLERANCE = 0.9  # the least IoU or cosine, for networks in half precision
_DECODED = 200  # frames that each decoder is timed on
_LEVELS = 2.0  # the most that two decoders' pixels may differ by, on average
_CLEAR_SCORE = 0.5  # a detection this sure is found in any precision


class Finding(NamedTuple):
    """The result of a check."""

    name: str
    passed: bool
    detail: str
    seconds: float
    warnings: list[str]


def describe_machine(device: str) -> dict[str, str]:
    """What a fault on `device` may depend on. It names no path, user or host."""
    kind = torch.device(device).type
    facts = {
        "mpt_torch": __version__,
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "PyTorch": f"{torch.__version__}, CUDA {torch.version.cuda}, {torch.backends.cpu.get_cpu_capability()}",
        "ONNX Runtime": _onnx_runtime_version(),
        "compiling": missing_tool(kind) or ("failed within the last day" if recent_failure(kind) else "possible"),
    }
    if kind == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        facts["GPU"] = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
        facts["ONNX models"] = f"on the CPU, since {reason}" if (reason := why_no_cuda()) else "on the GPU"
    return facts


def _onnx_runtime_version() -> str:
    try:
        return version("onnxruntime")
    except ImportError:
        return "not the onnxruntime package"


def step_checks(compile: bool) -> dict[str, Check]:
    """The checks that need no file. With `compile`, also those of the compiled step, which take minutes."""
    checks: dict[str, Check] = {"assignment": _assignment}
    checks |= {f"{name}, eager": functools.partial(_videos, name, False, 8) for name in preset_names()}
    checks["whole videos"] = functools.partial(_videos, "default", None, STEPS_FOR_A_GRAPH)
    checks["live streams"] = functools.partial(_streams, None)
    if compile:
        checks["whole videos, compiled"] = functools.partial(_videos, "default", True, 40)
        checks["live streams, compiled"] = functools.partial(_streams, True)
    return checks


def run_checks(checks: dict[str, Check], device: str) -> Iterator[Finding]:
    """Each check in turn. One that fails does not stop the others."""
    for name, check in checks.items():
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                passed, detail = True, check(device)
            except Exception as error:
                passed, detail = False, f"{type(error).__name__}: {first_line(error)}"
        notes = list(dict.fromkeys(str(warning.message) for warning in caught))
        yield Finding(name, passed, detail, time.perf_counter() - start, notes)


def _assignment(device: str) -> str:
    cost = torch.randint(5, (16, 30, 25), generator=torch.Generator().manual_seed(0)).float()
    if not torch.equal(assign(cost.to(step_device(device, auto=False)), 3.5).cpu(), assign(cost, 3.5)):
        raise ValueError("the matchings differ")
    return f"{len(cost)} equal matchings"


def _compared(actual: Sequence[np.ndarray], expected: Sequence[np.ndarray], exact: list[int]) -> str:
    """Rows must be equal in the columns `exact`, and close in the others."""
    ours, theirs = np.concatenate(actual), np.concatenate(expected)
    if not np.array_equal(ours[:, exact], theirs[:, exact]):
        raise ValueError(f"the ids differ: {len(ours)} rows here, {len(theirs)} on the CPU")
    if not (error := np.abs(ours - theirs).max()) <= _BOX_TOLERANCE:
        raise ValueError(f"boxes differ by up to {error:.2g} pixels")
    return f"{len(ours)} equal ids, boxes within {error:.1g} pixels"


def _videos(preset: str, compile: bool | None, frames: int, device: str) -> str:
    scenes = [simulate(seed, people=people, frames=frames) for seed, people in enumerate((4, 12))]
    videos, embeddings, warps = zip(*((own.detections, own.embeddings, own.warps) for own in scenes), strict=True)
    actual, expected = (
        track_videos(videos, preset, "none", mode, embeddings=embeddings, warps=warps, device=place)
        for mode, place in ((compile, device), (False, "cpu"))
    )
    return _compared([rows.numpy() for rows in actual], [rows.numpy() for rows in expected], [0, 1, 8])


def _streams(compile: bool | None, device: str) -> str:
    scenes = [simulate(seed, people=people, frames=20) for seed, people in enumerate((4, 25))]

    def track(mode: bool | None, place: str) -> list[np.ndarray]:
        tracker, results = MultiStreamTracker(compile=mode, device=place), []
        for frame in range(1, 21):
            due = {name: scene.detections for name, scene in enumerate(scenes) if frame % 5 != name}
            given = {name: torch.tensor(rows[rows[:, 0] == frame, 1:], device=place) for name, rows in due.items()}
            results += [tracks.numpy() for tracks in tracker.update(given).values()]
        return results

    return _compared(track(compile, step_device(device, auto=False)), track(False, "cpu"), [4, 7])


def check_decoder(video: Path, device: str) -> str:
    """The GPU's decoder and the CPU's on the first frames of a video."""
    from mpt_torch.io.video.damage import ReadLog
    from mpt_torch.io.video.frames import WHOLE
    from mpt_torch.io.video.video_files import decode_video

    def decode(place: str, log: ReadLog) -> tuple[list[tuple[int, float]], np.ndarray, float]:
        start, stamps, samples = time.perf_counter(), [], []
        for frame in islice(decode_video(video, 1, 1, None, WHOLE, False, 1, log, None, place), _DECODED):
            stamps.append((frame.number, frame.time))
            samples += [frame] * (frame.number % 25 == 1)
        rate = len(stamps) / (time.perf_counter() - start)
        return stamps, np.stack([frame.image[::4, ::4] for frame in samples]).astype(np.int16), rate

    expected, pixels, rate = decode("cpu", ReadLog())
    actual, gpu_pixels, gpu_rate = decode(device, log := ReadLog())
    if log.gpu_failure:
        warnings.warn(f"the GPU cannot decode this video ({log.gpu_failure}), so jobs use the CPU", stacklevel=2)
        return f"{rate:.0f} frames/s on one core"
    if actual != expected:
        raise ValueError(f"the frames' numbers or times differ: {len(actual)} here, {len(expected)} on the CPU")
    error = np.abs(gpu_pixels - pixels).mean()
    detail = f"{gpu_rate:.0f} frames/s, and {rate:.0f} on one core; pixels differ by {error:.2f} of 255"
    if error > _LEVELS:
        raise ValueError(detail)
    return detail


def check_networks(video: Path, networks: Networks, device: str) -> str:
    """The detector and the embedder on the first frames of a video."""
    from mpt_torch.io.video.decoding import read_frames
    from mpt_torch.vision.networks import load_detector, load_embedder

    images = [torch.from_numpy(image) for _, image in islice(read_frames(video), 2)]
    uploaded = [image.to(device) for image in images]

    def boxes_on(place: str, min_score: float) -> list[torch.Tensor]:
        video = VideoContext(Settings(), None, False, False, False)
        frames = [FrameInput(video, image.numpy(), torch.device(place)) for image in images]
        found = load_detector(networks, place).detect(frames, min_score)
        return [torch.from_numpy(seen.detections[:, Detected.BOX]).float() for seen in found]

    expected, actual = boxes_on("cpu", _CLEAR_SCORE), boxes_on(device, _CLEAR_SCORE / 2)
    if not any(map(len, expected)):
        raise ValueError("nobody is clearly in this video's first frames, so nothing can be compared")
    overlaps = [
        iou(*all_pairs(theirs.T[None], torch.cat([ours, torch.zeros(1, 4)]).T[None]))[0].amax(1)
        for theirs, ours in zip(expected, actual, strict=True)
    ]
    there, here = (
        torch.cat(load_embedder(networks, place)(frames, [boxes.to(place) for boxes in expected])).float().cpu()
        for place, frames in ((device, uploaded), ("cpu", images))
    )
    overlap, cosine = torch.cat(overlaps).min(), torch.cosine_similarity(there, here).min()
    detail = f"{len(here)} people; the least IoU is {overlap:.3f}, and the least cosine of embeddings {cosine:.3f}"
    if not (overlap >= _HALF_TOLERANCE and cosine >= _HALF_TOLERANCE):
        raise ValueError(detail)
    return detail
