"""Records what a release offers and stores, from simulated data. Run it in a checkout of that release:

    python path/to/record.py OUTPUT.zip EMPTY_FOLDER

Each archive here was written this way, and is never written again. The `_record` functions call the inside of the
latest release, so they are rewritten for the next one.
"""

import inspect
import json
import os
import pydoc
import shutil
import sys
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import get_type_hints

import numpy as np
import torch
import typer

import mpt_torch
from mpt_torch.cli import app
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.options import choices_of, declared
from mpt_torch.tracking.settings import Settings

MANUAL_NAMES = [
    "vision.camera.CameraMotion",
    "vision.centertrack.CenterTrackDetector",
    "training.clips.ClipDataset",
    "training.losses.association_loss",
    "training.losses.follow_identities",
]
SAVED_AT, MODIFIED = 20, 1_700_000_000
TRAINING = ["--preset", "imprasso", "--length", "4", "--batch", "2", "--device", "cpu"]
FROM_VIDEO = ["--detector", "blocks.py:detect", "--reid", "blocks.py:embed", "--class-names", "red,green,blue"]
REGIONS = """version: 1
lines:
  gate: [320, 350, 320, 10]
sources:
  "wal*":
    zones:
      till: [[100, 100], [600, 100], [600, 340], [100, 340]]
"""


def parameters(function):
    """Name, kind and default of each parameter."""
    return [
        [one.name, one.kind.name, "required" if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def python_interface():
    """The parameters of each public callable, and None for each other public attribute."""
    found = {}
    for name in [*mpt_torch.__all__, *MANUAL_NAMES]:
        found[name] = parameters(thing := pydoc.locate(f"mpt_torch.{name}"))
        for member in vars(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_") or member in ("__call__", "__getitem__"):
                value = getattr(thing, member)
                found[f"{name}.{member}"] = parameters(value) if callable(value) else None
    return found


def command_line(command=None, path="mpt"):
    """For each command, its flags and the choices that each takes."""
    command = command or typer.main.get_command(app)
    hints = get_type_hints(command.callback) if command.callback else {}
    flags = {flag: choices_of(hints.get(one.name)) for one in command.params for flag in one.opts + one.secondary_opts}
    found = {path: flags}
    for name, inner in getattr(command, "commands", {}).items():
        found |= command_line(inner, f"{path} {name}")
    return found


def feed(tracker, frames):
    """The rows that a stream tracker gives for some frames of one scene."""
    scene, rows = simulate(3, 5, 40), []
    for frame in frames:
        now = scene.detections[:, 0] == frame
        rows.append(tracker.update(scene.detections[now, 1:], embeddings=scene.embeddings[now]))
    return np.concatenate(rows)


def freeze_times(*folders):
    """A record holds its input's modification time, which an archive does not keep."""
    for path in (path for folder in folders for path in Path(folder).rglob("*")):
        os.utime(path, (MODIFIED, MODIFIED))


def probe_networks(centertrack, aflink):
    """What the two networks give for fixed inputs."""
    frame = (torch.arange(64 * 96 * 3) % 251).to(torch.uint8).view(64, 96, 3)
    (found,) = centertrack([frame], [None], [None], 0.0)
    with torch.no_grad():
        logits = aflink(torch.linspace(-1, 1, 2 * 2 * 30 * 4).view(2, 2, 30, 4))
    return [found[:, 4].max().item(), *logits.flatten().tolist()]


def _record_streams_and_exports():
    from mpt_torch.engines.export import ExportStep, manifest_of
    from mpt_torch.engines.flat_step import OptionalInputs
    from mpt_torch.tracking.presets import dump_config, load_preset, preset_names

    for preset in preset_names():
        settings, tracker = load_preset(preset), mpt_torch.StreamTracker(preset, compile=False)
        feed(tracker, range(1, SAVED_AT))
        tracker.save(f"{preset}.safetensors")
        np.save(f"{preset}.npy", feed(tracker, range(SAVED_AT, 41)))
        Path(f"{preset}.yaml").write_text(dump_config(settings, {"walk": {"max_age": 7.0}}))
        given = OptionalInputs(True, True, None if settings.appearance_distance == "none" else 4, torch.device("cpu"))
        Path(f"{preset}.json").write_text(json.dumps(manifest_of(ExportStep(settings, given, ["max_age"]))))
    tracker = mpt_torch.StreamTracker(compile=False, return_window=5, return_slots=4)
    feed(tracker, range(1, SAVED_AT))
    tracker.save("returns.safetensors")
    np.save("returns.npy", feed(tracker, range(SAVED_AT, 41)))
    mpt_torch.export_step("onnx", "bytetrack", format="onnx")


def _record_jobs():

    from tests.support.archives import shrink_rounds, write_sequence
    from tests.support.commands import mpt
    from tests.support.own_detectors import SOURCE, write_blocks

    truth = write_sequence(Path("walk"), 1).truth
    truth[:, 4:6] -= truth[:, 2:4]
    Path("walk/gt").mkdir()
    np.savetxt("walk/gt/gt.txt", truth, "%g", ",")
    mpt("detect", "walk", "-o", "detected")
    mpt("train", "association", "walk", "-o", "trained", "--steps", 2, *TRAINING)
    mpt("train", "association", "walk", "-o", "trained-default", "--steps", 2, *TRAINING[2:])
    for logs in Path().rglob("events.out.*"):  # their names hold the machine's
        logs.unlink()
    write_blocks(Path("video/blocks.mp4"), 40)
    Path("blocks.py").write_text(SOURCE)
    freeze_times("walk", "video")
    for format in ("mot", "csv", "parquet", "jsonl", "cvat"):
        mpt("track", "walk", "-o", "finished", "--preset", "imprasso", "--format", format, "--no-compile")
    mpt("track", "walk", "-o", "finished-default", "--no-compile")
    mpt("track", "walk", "-o", "finished-changed", "--no-compile", "--set", "confirm_hits=3", "--post", "none")
    for format in ("mot", "parquet"):
        mpt("track", "video", "-o", "finished-video", "--format", format, "--no-compile", *FROM_VIDEO)
    mpt("detect", "video", "-o", "detected-video", *FROM_VIDEO)
    Path("regions.yaml").write_text(REGIONS)
    mpt("count", "finished/walk.csv", "-o", "counts", "--regions", "regions.yaml", "--frame-rate", 30, "--pictures", 0)
    shrink_rounds()
    with _dying_at_a_checkpoint():
        options = ("--no-compile", "--checkpoint-every", 0)
        for preset in ("imprasso", "default"):
            mpt("track", "walk", "-o", f"killed-{preset}", "--preset", preset, *options, status=130)
        mpt("track", "video", "-o", "killed-video", "--batch", 8, *FROM_VIDEO, *options, status=130)
    shutil.rmtree("__pycache__", ignore_errors=True)


@contextmanager
def _dying_at_a_checkpoint():
    from mpt_torch.archive import checkpoints

    def save_and_die(video):
        save(video)
        raise KeyboardInterrupt

    save, checkpoints.save_checkpoint = checkpoints.save_checkpoint, save_and_die
    yield
    checkpoints.save_checkpoint = save


def _record_weights():
    from mpt_torch.offline.aflink.network import AFLink, load_aflink, serialised
    from mpt_torch.vision.centertrack import CenterTrackDetector
    from mpt_torch.vision.centertrack.network import CenterTrackNetwork, save_network

    centertrack, aflink = CenterTrackNetwork("small", (64, 96)), AFLink(2)
    for weight in centertrack.parameters():  # a short period, so that the file packs small
        weight.data = (torch.arange(weight.numel()) % 7 - 2.5).view_as(weight) / 50
    save_network(centertrack, Path("centertrack.weights"))
    Path("aflink.weights").write_bytes(serialised(aflink))
    return probe_networks(CenterTrackDetector("centertrack.weights"), load_aflink(Path("aflink.weights")))


if __name__ == "__main__":
    from tests.support.manual import PAGES, ROOT, blocks

    target = Path(sys.argv[1]).absolute()
    with chdir(folder := Path(sys.argv[2]).absolute()):  # records hold this path
        _record_streams_and_exports()
        _record_jobs()
        manual = {page.relative_to(ROOT).as_posix(): [block[:2] for block in blocks(page)] for page in PAGES}
        offered = {"python": python_interface(), "commands": command_line(), "manual": manual}
        offered["keywords"] = {
            "track_files": [*declared()],
            "track_frames": [name for name, (_, flag, _) in declared().items() if not flag.stored_only],
        }
        offered["settings"] = {name: choices_of(field.annotation) for name, field in Settings.model_fields.items()}
        Path("offered.json").write_text(json.dumps(offered | {"networks": _record_weights()}))
        shutil.make_archive(str(target.with_suffix("")), "zip", folder)
