"""Whatever a file holds, reading it gives a result or an error of one line, in little time and memory."""

import numpy as np
import pytest

from mpt_torch.io.sources.discovery import find_sources
from mpt_torch.io.sources.seqinfo import VideoLink, format_seqinfo, read_seqinfo
from mpt_torch.io.tables import coco, mot, yolo
from mpt_torch.io.tables.frame_names import Subject
from mpt_torch.io.tables.results import SUFFIXES, write_tracks
from mpt_torch.tracking.presets import load_config
from tests.support.detection_files import NAMES, ROWS, coco_annotations, coco_results, write_json, write_table
from tests.support.mutation import capped, check_parser

COUNT = 120
TRACKS = np.insert(ROWS, 1, ROWS[:, 6] + 1, 1)
MOT = "".join(f"{frame},-1,{10 + frame}.5,20,40,100,0.9,-1,-1,-1\n" for frame in range(1, 12))
LABELS = "0 0.5 0.5 0.1 0.2 0.9\n2 0.25 0.75 0.3 0.1 0.5\n"
SEQINFO = format_seqinfo("cam", 29.97, 12, (160, 120), 2, VideoLink("/a/cam.mp4", "../cam.mp4", 900), NAMES)
CONFIG = "version: 1\npreset: sort\nmax_age: 1.5 # é\nsequences:\n  cam: {high_score: 0.5}\n"


def check(read, data, path):
    outcomes = check_parser(read, data, path, count=COUNT, longest=20_000 if read is load_config else 1000)
    assert outcomes["read"] and outcomes["refused"]


def read_every_way(path):
    (source,) = find_sources([path])
    assert mot.read_detections(source.detections).shape[1] in (6, 7)
    list(mot.detection_chunks(path))
    mot.survey_detections(path)


def read_as_labels(path):
    yolo.is_label_folder(path.parent)
    yolo.read_labels(path.parent, Subject(("cam",)))


@pytest.mark.parametrize(
    ("read", "name", "text", "encoding"),
    [
        (read_every_way, "det.txt", MOT, "utf-8"),
        (read_every_way, "det.csv", '"Höhe"\n' + MOT.replace(",", ";").replace(".", ","), "utf-16"),
        (read_every_way, "det.txt", MOT.replace(",", " "), "utf-8"),
        (mot.read_warps, "cmc.txt", "0\t1\t0\t2.5\t0\t1\t-3\t\n" * 5, "utf-8"),
        (mot.read_times, "times.txt", "0\n0.04\n0.08\n0.2\n", "utf-8"),
        (read_as_labels, "cam_1.txt", LABELS, "utf-8"),
        (yolo.read_class_names, "classes.txt", "person\nvélo\n", "cp1252"),
        (yolo.read_class_names, "data.yaml", "nc: 2\nnames:\n  0: person\n  1: car\n", "utf-8"),
        (read_seqinfo, "seqinfo.ini", SEQINFO, "utf-8"),
        (load_config, "config.yaml", CONFIG, "utf-8"),
        (load_config, "config.yaml", CONFIG, "utf-16"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 15 else "",
)
def test_text(tmp_path, read, name, text, encoding):
    check(read, text.encode(encoding), tmp_path / name)


def test_a_table_with_class_names(tmp_path):
    path = write_table(tmp_path / "det.csv", names=NAMES)
    check(read_every_way, path.read_bytes(), path)


@pytest.mark.parametrize("format", SUFFIXES)
def test_results(tmp_path, format):
    write_tracks(path := tmp_path / f"a{SUFFIXES[format]}", TRACKS[:6], format, TRACKS[:6, 0] / 5, NAMES)
    check(mot.read_result, path.read_bytes(), path)


@pytest.mark.parametrize("document", [coco_results(ROWS[:4]), coco_annotations()], ids=["results", "annotations"])
def test_coco(tmp_path, document):
    path = write_json(tmp_path / "a.json", document)
    check(lambda path: coco.read_coco(path, Subject()), path.read_bytes(), path)


def test_a_long_run_of_digits_is_refused_quickly(tmp_path):
    (tmp_path / "det.txt").write_text("9" * 30_000 + MOT.replace(",", " "))
    with capped(), pytest.raises(ValueError, match="line 1"):
        mot.read_detections(tmp_path / "det.txt")


def test_embeddings(tmp_path):
    np.save(path := tmp_path / "embeddings.npy", np.ones((3, 4), np.float16))
    check(lambda path: np.array(mot.read_embeddings(path, 3)), path.read_bytes(), path)
