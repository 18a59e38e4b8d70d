"""What a release stored opens whole."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from mpt_torch import StreamTracker, Tracker, count_tracks, load_state, track_files
from mpt_torch.engines.export import ExportStep, manifest_of
from mpt_torch.engines.flat_step import OptionalInputs
from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.io.video.decoding import probe
from mpt_torch.offline.aflink.network import load_aflink
from mpt_torch.system import replacing
from mpt_torch.tracking.presets import load_config, load_preset
from mpt_torch.vision.centertrack import CenterTrackDetector
from tests.released.record import SAVED_AT, TRAINING, feed, probe_networks
from tests.support.archives import EAGER, files_in
from tests.support.commands import mpt

pytestmark = pytest.mark.usefixtures("released")
FIXED = "botsort bytetrack centertrack++ deepsort imprasso multi-hypothesis sort sr-tracker strongtbd".split()  # noqa: SIM905


SECOND_RELEASE = pytest.mark.parametrize("release", ["398d699"])


def fixed_presets(release):
    """For each stored preset whose arithmetic is settled, its name today."""
    return dict(zip(FIXED, FIXED, strict=True)) | {"default" if release == "a367852" else "upright": "upright"}


def ids_by_detection(rows):
    return {(row[5], row[7]): row[4] for row in rows}


def assert_same_ids(rows, stored):
    """Better tracks are no break, so a few detections may be tracked now that were not, or the reverse."""
    today, before = ids_by_detection(rows), ids_by_detection(np.load(stored))
    both = today.keys() & before.keys()
    assert len(both) > 0.9 * len(before)
    assert all(today[detection] == before[detection] for detection in both)


@pytest.mark.parametrize("preset", [*FIXED, "upright"])
def test_a_saved_stream_goes_on_as_it_would_have(release, preset):
    (saved,) = (name for name, today in fixed_presets(release).items() if today == preset)
    tracker = StreamTracker(preset, compile=False)
    tracker.load(f"{saved}.safetensors")
    np.testing.assert_allclose(feed(tracker, range(SAVED_AT, 41)), np.load(f"{saved}.npy"), atol=1e-2)
    assert load_state(f"{saved}.safetensors", Tracker.from_preset(preset)).steps.tolist() == [SAVED_AT - 1]


def test_a_stream_of_the_released_default_keeps_its_ids_in_today_s():
    tracker = StreamTracker(compile=False)
    tracker.load("default.safetensors")
    assert_same_ids(feed(tracker, range(SAVED_AT, 41)), "default.npy")
    assert load_state("default.safetensors", Tracker.from_preset()).steps.tolist() == [SAVED_AT - 1]


@SECOND_RELEASE
def test_a_stream_with_a_gallery_goes_on():
    tracker = StreamTracker(compile=False, return_window=5, return_slots=4)
    tracker.load("returns.safetensors")
    assert_same_ids(feed(tracker, range(SAVED_AT, 41)), "returns.npy")


@pytest.mark.parametrize("preset", [*FIXED, "default"])
def test_a_config_means_what_it_meant(release, preset):
    written, config = yaml.safe_load(Path(f"{preset}.yaml").read_text()), load_config(f"{preset}.yaml")
    assert config.sequences == written.pop("sequences")
    assert written.pop("version") == 1
    assert config.settings.model_dump(mode="json", include=set(written)) == written
    tracked = feed(StreamTracker(config=f"{preset}.yaml", compile=False), range(1, 41))
    if preset in fixed_presets(release):
        np.testing.assert_allclose(tracked[-len(expected := np.load(f"{preset}.npy")) :], expected, atol=1e-2)
    else:
        assert_same_ids(tracked, f"{preset}.npy")


@pytest.mark.parametrize("preset", [*FIXED, "default"])
def test_an_export_keeps_the_order_of_its_tensors(release, preset):
    settings = load_preset(fixed_presets(release).get(preset, preset))
    before = json.loads(Path(f"{preset}.json").read_text())
    optional = OptionalInputs(True, True, None if settings.appearance_distance == "none" else 4, torch.device("cpu"))
    today = manifest_of(ExportStep(settings, optional, ["max_age"]))
    old, new = before["state_tensors"], today["state_tensors"]
    assert new == old or (settings.adaptive and new > old)  # only `default` has more state, after what it had
    for part in ("inputs", "outputs"):
        assert today[part][:old] + today[part][new:] == before[part]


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
def test_a_killed_job_goes_on_from_its_checkpoint(release, killed, preset, whole):
    preset = "default" if (release, preset) == ("398d699", "upright") else preset
    assert list(Path(killed).rglob("checkpoint.safetensors"))
    assert "resumed" in mpt("track", "walk", "-o", killed, "--preset", preset, "--no-compile")
    result, expected = (read_tracks(Path(folder, "walk.txt")) for folder in (killed, whole))
    np.testing.assert_array_equal(result[:, :2], expected[:, :2])
    np.testing.assert_allclose(result, expected, atol=0.02 if preset == "imprasso" else 3)  # `link` may improve


def test_training_goes_on_from_its_checkpoint():
    mpt("train", "association", "walk", "-o", "trained", "--steps", 3, "--resume", *TRAINING)
    assert torch.load("trained/checkpoint.pt")["step"] == 3


@pytest.mark.parametrize("release", ["a367852"])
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


@SECOND_RELEASE
def test_training_through_the_default_goes_on():
    mpt("train", "association", "walk", "-o", "trained-default", "--steps", 3, "--resume", *TRAINING[2:])
    assert load_config("trained-default/preset.yaml").settings.adaptive


@SECOND_RELEASE
def test_a_counting_file_gives_the_same_tables_with_any_new_columns_last(monkeypatch):
    # The notes name the results by their path, and the release ran in another folder.
    hashed = replacing._hashed
    monkeypatch.setattr(replacing, "_hashed", lambda text: hashed(text.replace(str(Path.cwd()), "/srv/archive")))
    stored = {path.name: path.read_text().splitlines() for path in Path("counts").glob("*.csv")}
    mpt("count", "finished/walk.csv", "-o", "counts", "--regions", "regions.yaml", "--frame-rate", 30, "--pictures", 0)
    assert len(stored) == 6
    assert not list(Path("counts").glob("*.1.*"))  # the notes in .mpt/written show them to be ours
    for name, lines in stored.items():
        today = Path("counts", name).read_text().splitlines()
        assert [line.split(",")[: lines[0].count(",") + 1] for line in today] == [line.split(",") for line in lines]


@SECOND_RELEASE
def test_results_keep_their_classes_and_times():
    for result in ("finished-video/blocks.txt", "finished-video/blocks.parquet"):
        tracks = count_tracks(result)["tracks"].to_pylist()
        assert [(row["class_name"], row["last_time"]) for row in tracks] == [("red", 3.9), ("blue", 3.9)]
    cvat, text = (read_tracks(Path("finished/walk").with_suffix(suffix)) for suffix in (".xml", ".txt"))
    np.testing.assert_allclose(np.sort(cvat[:, 2:6], 0), np.sort(text[:, 2:6], 0), atol=0.02)


@SECOND_RELEASE
def test_a_sequence_folder_keeps_its_classes_and_finds_its_video():
    table = track_files("detected-video", output="again", render=True, compile=False)["blocks"]
    assert set(table["class_name"].to_pylist()) == {"red", "blue"}
    assert probe(Path("again/blocks.mp4")).size == (96, 160)
