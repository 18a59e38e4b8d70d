import numpy as np
import pytest

from mpt_torch.io.sources.discovery import find_sources, read_sequence
from mpt_torch.io.sources.sequence_writer import SequenceWriter
from mpt_torch.io.tables.results import SUFFIXES, write_tracks
from mpt_torch.io.video.encoding import write_video
from mpt_torch.system.listing import children

ROW = "1,-1,10,20,40,100,0.9,-1,-1,-1\n"
TRACK = np.array([[1, 1, 10, 20, 50, 120, 0.9, 0]])


def make(root, *names, **texts):
    """Files named .txt hold a detection, unless `texts` gives another text for their stem."""
    for name in names:
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(texts.get(path.stem, ROW if path.suffix == ".txt" else ""))


def names(*paths, output=None):
    return {source.name: source.path for source in find_sources(paths, output)}


def test_strays_are_skipped(tmp_path):
    make(tmp_path, "cam 2.MP4", "día 10/cam.mov", "stored.txt", "broken.txt", broken=ROW.replace("20", "x"))
    make(tmp_path, "README", "._cam.mp4", "Thumbs.db", "cam 2.jpg", "thumbs/1.jpg", "thumbs/2.jpg", "art/logo.png")
    make(tmp_path, "small/cam 2.jpg", "small/cam.mov.jpg", "notes.txt", notes="Filmed 2024-05-01\n3 cameras, 25 fps\n")
    make(tmp_path, "index.csv", index="file,width,height,fps,frames,seconds,bytes\ncam.mov,1920,1080,25,50,2,900\n")
    (tmp_path / "día 10/up").symlink_to(tmp_path)
    (tmp_path / "above").symlink_to(tmp_path.parent)
    (tmp_path / "itself").symlink_to("itself")
    with pytest.warns(UserWarning, match="skipped index.csv, notes.txt:"):
        assert list(names(tmp_path)) == ["broken", "cam 2", "cam", "stored"]


@pytest.mark.filterwarnings("ignore:skipped")
def test_images_are_one_video_in_natural_order(tmp_path):
    make(tmp_path, "take/10.jpg", "take/2.JPG", "take/1.png", "take/notes.txt", notes="sunny")
    assert names(tmp_path) == names(tmp_path / "take") == {"take": tmp_path / "take"}
    assert [path.stem for path in children(tmp_path / "take", {".jpg", ".png"})] == ["1", "2", "10"]


def test_names_differ_whatever_the_order(tmp_path):
    files = {
        "a_cam": "a_cam.mp4",
        "top_a_cam": "top/a/cam.mp4",
        "old_a_cam": "old/a/cam.mp4",
        "b_CAM": "b/CAM.mp4",
        "door_mp4": "door.mp4",
        "door_avi": "door.avi",
    }
    make(tmp_path, *files.values())
    expected = {name: tmp_path / file for name, file in files.items()}
    assert names(tmp_path) == names(*expected.values()) == names(*reversed(expected.values()), tmp_path) == expected


@pytest.mark.filterwarnings("ignore:skipped")
@pytest.mark.parametrize("folder", [".", "out"])
def test_earlier_results_change_nothing(tmp_path, folder):
    make(tmp_path, "a/cam.mp4", "b/cam.mp4", "a/door.avi", "a/stored.txt", "a/nobody.mp4")
    before, output = names(tmp_path), tmp_path / folder
    for name in before:
        for format, suffix in SUFFIXES.items():
            write_tracks(output / f"{name}{suffix}", TRACK[: name != "nobody"], format)
    write_video(output / "door.mp4", [np.zeros((16, 16, 3), np.uint8)], 25)
    assert names(tmp_path) == before
    with SequenceWriter(output / "a_cam", "a_cam") as writer:
        writer.finish()
    assert names(tmp_path, output=output) == before


def test_inputs_in_the_output_folder_stay_inputs(tmp_path):
    make(tmp_path, "a/cam.txt", "b/cam.txt", "a/door.mp4", "b/door.mp4")
    assert set(names(tmp_path, output=tmp_path / "a")) == {"a_cam", "b_cam", "a_door", "b_door"}
    make(tmp_path, "c/cam.mp4", "c/cam.txt", cam=ROW.replace("-1", "1", 1))
    assert set(names(tmp_path / "c", output=tmp_path / "c")) == {"cam_mp4", "cam_txt"}


@pytest.mark.filterwarnings("ignore:skipped")
def test_an_empty_note_and_the_result_of_a_deleted_video_are_no_sources(tmp_path):
    make(tmp_path, "cam.mp4", "notes.txt", notes="")
    write_tracks(tmp_path / "out/gone.txt", TRACK)
    assert list(names(tmp_path, output=tmp_path / "out")) == ["cam"]


@pytest.mark.filterwarnings("ignore:skipped")
def test_what_was_set_aside_in_the_output_folder_is_no_source(tmp_path):
    make(tmp_path, "cam.mp4", "cam.2.txt", "cam.3.mp4", "door.1.txt")
    write_tracks(tmp_path / "cam.1.txt", TRACK)
    write_video(tmp_path / "cam.1.mp4", [np.zeros((16, 16, 3), np.uint8)], 25)
    assert set(names(tmp_path, output=tmp_path)) == {"cam", "cam.3", "door.1"}


def test_a_broken_source_does_not_stop_the_others(tmp_path):
    for name, text in {"good": "", "bad": "[Sequence]\nframeRate=fast", "newer": "[mpt]\nversion=2"}.items():
        make(tmp_path / name, "det/det.txt", "seqinfo.ini", seqinfo=text)
    (tmp_path / "gone.mp4").symlink_to("nowhere")
    (tmp_path / "link").symlink_to("good")
    errors = {source.name: source.error for source in find_sources([tmp_path])}
    assert errors["good"] is errors["link"] is None
    assert "seqinfo.ini: frameRate must be a positive number, not 'fast'" in errors["bad"]
    assert "version 2 is unknown" in errors["newer"]
    assert "broken link" in errors["gone"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "[Sequence]\r\nname=é 100%\r\nframeRate=12.5\r\nseqLength=1200",
        '[ sequence ]\nFRAMERATE = "12,5" ; measured\n  seqlength: 1200.0\n',
        "frameRate=25/2\nseqLength=1,200\n",
    ],
)
def test_seqinfo_as_people_save_it(tmp_path, text, encoding):
    make(tmp_path, "det/det.txt")
    (tmp_path / "seqinfo.ini").write_bytes(text.encode(encoding))
    source = read_sequence(tmp_path)
    assert (source.frame_rate, source.length, source.error) == (12.5, 1200, None)
