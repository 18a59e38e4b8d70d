"""The site of `mpt demo`: three cameras on one square, recorded in pieces."""

from datetime import datetime, timedelta
from itertools import product
from pathlib import Path

import av
import numpy as np
from PIL import Image

from mpt_torch.evaluation.demo import SIMULATED, staging, write_truth
from mpt_torch.evaluation.simulator import paint_people
from mpt_torch.evaluation.site_simulator import SQUARE_CAMERAS, Pinhole, film, project_space, walkers
from mpt_torch.io.video.encoding import write_video
from mpt_torch.sites.ground import project
from mpt_torch.system.stages import stage

_HOUR = datetime(2026, 3, 2, 9)  # the recordings run across it
_PIECES = 3
_RATES = {"north": 10, "west": 10, "east": 5}
_DELAYS = {"north": 0, "west": 1, "east": 2}  # seconds
_MARKS = {  # places that a camera sees, as if they had been measured
    "north": [(4, 2), (13, 2), (12, 9), (5, 9)],
    "west": [(2, 2), (12, 2), (12, 9), (2, 6)],
    "east": [(6, 1), (16, 1), (16, 6), (6, 9)],
}
# Clothes are corners of a cube around grey, so no blend of two looks like a third. At most eight are out at once.
_CLOTHES, _CONTRAST, _SKIN = np.array(list(product((-1, 1), repeat=3))), 80, (190, 148, 118)
_GATE, _KIOSK = [(9, 10.5), (9, -0.5)], [(2.5, 1), (5.5, 1), (5.5, 8), (2.5, 8)]


def write_site(folder: Path, seed: int, frames: int) -> Path:
    """Write the videos, truth and detector of a site, with about `frames` for each piece. Gives its site file."""
    seconds = max(round(frames / 15), 1)  # of a piece
    movers = walkers(seed, max(_PIECES * seconds, 12), max(seconds - 3, 3))
    with staging(folder) as staged:
        _write_detector(staged / "detector.onnx")
        for name, camera in SQUARE_CAMERAS.items():
            rate, delay = _RATES[name], _DELAYS[name]
            truth = film(movers, camera, delay + np.arange(_PIECES * seconds * rate) / rate)
            write_truth(staged / "truth" / name, truth)
            with stage(f"painting the camera {name}"):
                ground = _paint_ground(camera)
                for piece in range(_PIECES):
                    start = _HOUR + timedelta(seconds=delay + piece * seconds - _PIECES * seconds // 2)
                    numbers = range(piece * seconds * rate + 1, (piece + 1) * seconds * rate + 1)
                    images = (
                        paint_people(ground.copy(), truth[truth[:, 0] == n], n * 30 / rate, _colour) for n in numbers
                    )
                    write_video(staged / name / f"{start:%Y%m%d_%H%M%S}.mp4", images, rate, SIMULATED)
        (staged / "site.yaml").write_text(_site_file(), encoding="utf-8")
        written = {folder / path.relative_to(staged) for path in staged.glob("*/*.mp4")}
    for name in SQUARE_CAMERAS:  # a demo of another length named its pieces otherwise, and they would overlap these
        for path in set((folder / name).glob("*.mp4")) - written:
            if _is_simulated(path):
                path.unlink()
    return folder / "site.yaml"


def _is_simulated(path: Path) -> bool:
    try:
        with av.open(path) as video:
            return video.metadata.get("comment") == SIMULATED
    except av.FFmpegError:
        return False


def _site_file() -> str:
    def pixels(name: str, places: list) -> np.ndarray:
        return project_space(SQUARE_CAMERAS[name], np.pad(places, ((0, 0), (0, 1)))).round().astype(int)

    lines = ["version: 1", "timezone: Europe/Berlin", "shared_ids: true", "track:"]
    lines += [
        "  detector_weights: detector.onnx  # knows only the demo's figures",
        "  reid: none",
        "  cmc: none  # the cameras are fixed",
        "sources:",
    ]
    for name, marks in _MARKS.items():
        points = np.column_stack([pixels(name, marks), marks]).tolist()
        lines += [f"  {name}:", f"    files: {name}/*.mp4", "    ground:", f"      points: {points}"]
        if name == "north":
            gate = pixels(name, _GATE).ravel().tolist()
            lines += ["    lines:", f"      gate: {{points: {gate}, directions: [out, in]}}"]
        if name == "west":
            lines += ["    zones:", f"      kiosk: {pixels(name, _KIOSK).tolist()}"]
    return "\n".join(lines) + "\n"


def _paint_ground(camera: Pinhole) -> Image.Image:
    """Paint paving stones of a metre, with a lawn around them."""
    height, width = camera.size
    pixels = np.stack(np.meshgrid(np.arange(2 * width), np.arange(2 * height)), -1) / 2
    x, y = (
        np.floor(np.nan_to_num(project(camera.homography, pixels), nan=1e3))
        .clip(-99, 99)
        .astype(int)
        .transpose(2, 0, 1)
    )
    shades = np.random.default_rng(0).integers(-6, 7, (32, 32, 1))[x % 32, y % 32]
    colours = np.where(((y >= -1) & (y < 11))[..., None], shades + np.array([122, 123, 128]), [98, 128, 96])
    return Image.fromarray(colours.astype(np.uint8)).reduce(2)


def _colour(person: int, part: int) -> tuple[int, ...]:
    return _SKIN if part == 2 else tuple((128 + _CONTRAST * _CLOTHES[person % len(_CLOTHES)]).tolist())


def _write_detector(path: Path) -> None:
    """Write an ONNX model that puts a box around each colour of clothes, so that the demo needs no trained one."""
    import onnx

    height, width = 384, 640
    constants = {
        "grey": 128 / 255,
        "clothes": _CLOTHES[:, :, None, None] * np.ones((2, 2)) * 255 / (12 * _CONTRAST),
        "enough": 0.68,
        "xs": np.arange(1, width, 2),
        "ys": np.arange(1, height, 2),
        "nothing": 0,
        "whole": 150,  # the cells of 2 by 2 pixels that a far figure spans
        "slender": 2.8,  # a figure that is half hidden is less so, and scores less
        "sure": 0.9,
        "faint": 0.25,
        "far": width,
        # From the clothes' left, top, right and bottom, and a score, to a box with room for the head.
        "layout": [
            [1.05, 0, -0.05, 0, 0, 0],
            [0, 1.22, 0, 0, 0, 0],
            [-0.05, 0, 1.05, 0, 0, 0],
            [0, -0.22, 0, 1, 0, 0],
            [0, 0, 0, 0, 1, 0],
        ],
        "margin": [-1, -1, 1, 1, 0, 0],
    }
    extents = "".join(
        f"""
        along_{axis} = ReduceMax <axes = [{other}], keepdims = 0> (likeness)
        has_{axis} = Greater (along_{axis}, enough)
        ones_{axis} = Cast <to = 1> (has_{axis})
        count_{axis} = ReduceL1 <axes = [2]> (ones_{axis})
        low_{axis} = Where (has_{axis}, {axis}s, far)
        high_{axis} = Where (has_{axis}, {axis}s, nothing)
        {axis}1 = ReduceMin <axes = [2]> (low_{axis})
        {axis}2 = ReduceMax <axes = [2]> (high_{axis})"""
        for axis, other in (("x", 2), ("y", 3))
    )
    model = onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["" : 17]>
        figures (float[1, 3, {height}, {width}] images) => (float[1, {len(_CLOTHES)}, 6] output0) {{
        centred = Sub (images, grey)
        likeness = Conv <strides = [2, 2]> (centred, clothes) {extents}
        area = Mul (count_x, count_y)
        share = Div (area, whole)
        upright = Mul (count_x, slender)
        needed = Max (upright, sure)
        shape = Div (count_y, needed)
        score = Min (share, shape, sure)
        is_there = Greater (score, faint)
        found = Cast <to = 1> (is_there)
        sides = Concat <axis = 2> (x1, y1, x2, y2, score)
        rows = MatMul (sides, layout)
        padded = Add (rows, margin)
        output0 = Mul (padded, found)
        }}""")
    for name, value in constants.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(value, np.float32), name))
    onnx.helper.set_model_props(model, {"names": "{0: 'person'}"})
    onnx.save(model, path)
