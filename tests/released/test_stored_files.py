"""What release a367852 stored opens whole."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from mpt_torch import StreamTracker, Tracker, load_state
from mpt_torch.engines.export_step import ExportStep, manifest_of
from mpt_torch.engines.flat_step import OptionalInputs
from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.offline.aflink.network import load_aflink
from mpt_torch.tracking.presets import load_config, load_preset
from mpt_torch.vision.centertrack import CenterTrackDetector
from tests.released.record import SAVED_AT, TRAINING, feed, probe_networks
from tests.support.archives import EAGER, files_in
from tests.support.commands import mpt

pytestmark = pytest.mark.usefixtures("released")
FIXED = "botsort bytetrack centertrack++ deepsort imprasso multi-hypothesis sort sr-tracker strongtbd".split()  # noqa: SIM905


@pytest.mark.parametrize(("saved", "preset"), [*zip(FIXED, FIXED, strict=True), ("default", "upright")])
def test_a_saved_stream_goes_on_as_it_would_have(saved, preset):
    tracker = StreamTracker(preset, compile=False)
    tracker.load(f"{saved}.safetensors")
    np.testing.assert_allclose(feed(tracker, range(SAVED_AT, 41)), np.load(f"{saved}.npy"), atol=1e-2)
    assert load_state(f"{saved}.safetensors", Tracker.from_preset(preset)).steps.tolist() == [SAVED_AT - 1]


def test_a_stream_of_the_released_default_keeps_its_ids_in_today_s():
    tracker = StreamTracker(compile=False)
    tracker.load("default.safetensors")
    today, before = (
        {(row[5], row[7]): row[4] for row in rows}
        for rows in (feed(tracker, range(SAVED_AT, 41)), np.load("default.npy"))
    )
    both = today.keys() & before.keys()
    assert len(both) > 0.9 * len(before)
    assert all(today[detection] == before[detection] for detection in both)
    assert load_state("default.safetensors", Tracker.from_preset()).steps.tolist() == [SAVED_AT - 1]


@pytest.mark.parametrize("preset", [*FIXED, "default"])
def test_a_config_means_what_it_meant(preset):
    written, config = yaml.safe_load(Path(f"{preset}.yaml").read_text()), load_config(f"{preset}.yaml")
    assert config.sequences == written.pop("sequences")
    assert written.pop("version") == 1
    assert config.settings.model_dump(include=set(written)) == written
    tracked = feed(StreamTracker(config=f"{preset}.yaml", compile=False), range(1, 41))
    np.testing.assert_allclose(tracked[-len(expected := np.load(f"{preset}.npy")) :], expected, atol=1e-2)


@pytest.mark.parametrize("preset", [*FIXED, "default"])
def test_an_export_keeps_the_order_of_its_tensors(preset):
    settings = load_preset("upright" if preset == "default" else preset)
    before = json.loads(Path(f"{preset}.json").read_text())
    optional = OptionalInputs(True, True, None if settings.appearance_distance == "none" else 4, torch.device("cpu"))
    today = manifest_of(ExportStep(settings, optional, ["max_age"]))
    for part in ("state_tensors", "inputs", "outputs"):
        assert today[part] == before[part]


def test_a_sequence_folder_gives_the_same_tracks():
    mpt("track", "detected", "-o", "again", *EAGER)
    np.testing.assert_allclose(read_tracks(Path("again/walk.txt")), read_tracks(Path("finished/walk.txt")), atol=0.05)


@pytest.mark.parametrize("format", ["mot", "csv", "parquet", "jsonl"])
def test_a_finished_result_is_read_and_not_done_again(format):
    before = files_in(Path("finished"))
    result = Path("finished/walk").with_suffix(".txt" if format == "mot" else f".{format}")
    written = result.stat().st_mtime_ns
    mpt("track", "walk", "-o", "finished", "--format", format, *EAGER)
    assert (files_in(Path("finished")), result.stat().st_mtime_ns) == (before, written)
    np.testing.assert_allclose(read_tracks(result)[:, :6], read_tracks(Path("finished/walk.txt"))[:, :6], atol=0.02)


@pytest.mark.filterwarnings("error:.*starts again")
@pytest.mark.parametrize(
    ("killed", "preset", "whole"),
    [("killed-imprasso", "imprasso", "finished"), ("killed-default", "upright", "finished-default")],
)
def test_a_killed_job_goes_on_from_its_checkpoint(killed, preset, whole):
    assert list(Path(killed).rglob("checkpoint.safetensors"))
    assert "resumed" in mpt("track", "walk", "-o", killed, "--preset", preset, "--no-compile")
    result, expected = (read_tracks(Path(folder, "walk.txt")) for folder in (killed, whole))
    np.testing.assert_allclose(result, expected, atol=0.02)


def test_training_goes_on_from_its_checkpoint():
    mpt("train", "association", "walk", "-o", "trained", "--steps", 3, "--resume", *TRAINING)
    assert torch.load("trained/checkpoint.pt")["step"] == 3


def test_training_that_began_with_the_earlier_default_goes_on_without_naming_it():
    command = ("train", "association", "walk", "-o", "earlier", "--resume", *TRAINING[2:])
    mpt(*command, "--steps", 1, "--preset", "upright")
    content, then = torch.load("earlier/checkpoint.pt"), torch.load("trained/checkpoint.pt")["model"]
    content["model"] = {name: content["model"][name] for name in content["model"] if name in then}
    content["model"]["_extra_state"] = load_config("default.yaml").settings.model_dump_json()
    del content["adaptive"]
    torch.save(content, "earlier/checkpoint.pt")
    for steps in (2, 3):
        mpt(*command, "--steps", steps)
    assert torch.load("earlier/checkpoint.pt")["step"] == 3
    assert not load_config("earlier/preset.yaml").settings.adaptive


def test_weights_give_what_they_gave(released):
    found = probe_networks(CenterTrackDetector("centertrack.weights"), load_aflink(Path("aflink.weights")))
    assert found == pytest.approx(released["networks"], abs=1e-4)
