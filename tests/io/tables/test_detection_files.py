"""Detection files as people, scripts and spreadsheets save them."""

import json
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from mpt_torch.io.tables import mot, reading

CLEAN = "1,-1,1163.5,305.25,186,490,0.95,-1,-1,-1\n1,-1,-8,349,199.5,488,1,-1,-1,-1\n3,-1,20,30,40,100,0.125,-1,-1,-1\n"
ROWS = [[1, 1163.5, 305.25, 1349.5, 795.25, 0.95], [1, -8, 349, 191.5, 837, 1], [3, 20, 30, 60, 130, 0.125]]
HEADER = "frame,id,bb_left,bb_top,bb_width,bb_height,conf,x,y,z\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change):
    return "".join(f"{change(line)}\n" for line in CLEAN.splitlines())


def named(header, pick):
    return header + "\n" + "".join(",".join(map(str, pick(*row))) + "\n" for row in ROWS)


SAME = {
    "header": HEADER + CLEAN,
    "header in German": "Bild,Nr,Links,Oben,Breite,Höhe,Wert,a,b,c\n" + CLEAN,
    "title and units": f"Camera 3, 2024\n\n{HEADER},,px,px,px,px,,,,\n{CLEAN}",
    "comments": f"# made by a script\n{CLEAN}# 3 rows\n",
    "repeated header": each_line(lambda line: HEADER + line),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n,,,,,,,,,\n"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "spaces": CLEAN.replace(",", " "),
    "aligned": each_line(lambda line: "".join(cell.rjust(9) for cell in line.split(","))),
    "padded": CLEAN.replace(",", ", "),
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\t\n"),
    "decimal commas": "sep=;\n" + EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "thousands points": EUROPEAN.replace("1163", "1.163"),
    "thousands spaces and tabs": EUROPEAN.replace(";", "\t").replace("1163", "1\u00a0163"),
    "thousands commas": CLEAN.replace("1163.5", '"1,163.5"'),
    "quoted": each_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(","))),
    "one quoted column": each_line(lambda line: f'"{line}"'),
    "empty first column": each_line(lambda line: f",{line}"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "per cent": CLEAN.replace("0.125", "12.5%"),
    "savetxt": each_line(lambda line: " ".join(f"{float(cell):.18e}" for cell in line.split(","))),
    "frame 1.0": each_line(lambda line: line.replace(",", ".0,", 1)),
    "7 columns": CLEAN.replace(",-1,-1,-1", ""),
    "world coordinates": CLEAN.replace(",-1,-1,-1", ",2,7,0"),
    "pandas": "0,1,2,3,4,5,6,7,8,9\n" + CLEAN,
    "pandas with index": ",0,1,2,3,4,5,6,7,8,9\n" + each_line(lambda line: f"7,{line}"),
    "corners": named("frame,x1,y1,x2,y2,score", lambda *row: row),
    "commented header": named("# frame,x1,y1,x2,y2,score", lambda *row: row),
    "corners after an id": named("frame,id,x1,y1,x2,y2,score", lambda f, *rest: (f, -1, *rest)),
    "corners from x0": named("frame,x0,y0,x1,y1,score", lambda *row: row),
    "any order": named("Conf,file,YMax,XMax,ymin (px),x_min,Frame ID", lambda *row: (row[5], "a.jpg", *row[4::-1])),
    "time t": named("frame,t,x,y,w,h,score", lambda f, x, y, r, b, s: (f, 9, x, y, r - x, b - y, s)),
    "centres": named("frame,cx,cy,w,h,conf", lambda f, x, y, r, b, s: (f, (x + r) / 2, (y + b) / 2, r - x, b - y, s)),
}


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", name="det.txt"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.mark.parametrize("form", SAME)
def test_reads_as_the_clean_file(saved, form):
    assert mot.read_detections(saved(SAME[form])).tolist() == ROWS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(saved, encoding):
    assert mot.read_detections(saved(SAME["header in German"], encoding)).tolist() == ROWS


@pytest.mark.parametrize("text", ["", "\n\n", HEADER, "frame,x1,y1,x2,y2,score\n", "# nothing seen\n"])
def test_no_rows(saved, text):
    assert mot.read_detections(saved(text)).shape == (0, 6)
    assert mot.survey_detections(saved(text)) == (0, 1, 0, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1163.5", "abc"), "line 1: 'abc' is not a number"),
        (HEADER + CLEAN.replace("349", ""), "line 3: a value is missing"),
        (CLEAN.replace("349,", ""), "line 2: expected 10 values.*found 9"),
        (CLEAN + "4,-1,20", "line 4: expected 10 values.*found 3"),
        ("1,-1,20\n" + CLEAN, "line 1: expected 6 or more.*name them in a header"),
        (CLEAN.replace("\n3,", "\n3.5,"), "line 3: 3.5 is not a whole number"),
        (CLEAN.replace("\n3,", "\n#REF!,"), "line 3: '#REF!' is not a number"),
        ("1,10,20,50,120,0.9\n", "no box has a height of more than one pixel"),
        ("1;-1;1.163;20;40;100;1\n", "line 1: 1.163 may be 1.163 or 1163"),
        ("frame,x1,y1,x2,score\n1,1,1,2,1\n", "no column for the box"),
        ("frame,x1,y1,x2,y2,score\n" + CLEAN, "names 6 columns, but the rows have 10"),
        ("frame,x1,y1,x2,x2,score\n1,1,1,2,2,1\n", "two columns are named 'x2'"),
        ("Remember to\nclean the lens.\n", "no rows of numbers"),
        ("PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_a_fault_is_named(saved, text, message):
    with pytest.raises(ValueError, match=f"det.txt.*{message}"):
        mot.read_detections(saved(text))


def test_classes_come_from_a_header_or_a_file(saved):
    words = iter(["car", "person", "car"])
    text = named("frame,x1,y1,x2,y2,score,label", lambda *row: (*row, next(words)))
    assert mot.read_detections(saved(text))[:, 6].tolist() == [1, 0, 1]
    assert mot.read_detections(saved(CLEAN), saved("2\n0\n7\n", name="classes.txt"))[:, 6].tolist() == [2, 0, 7]
    for count in (2, 4):
        with pytest.raises(ValueError, match=f"{count} classes for the 3 rows"):
            mot.read_detections(saved(CLEAN), saved("0\n" * count, name="classes.txt"))


def test_parquet_and_json_lines(saved, tmp_path):
    records = [dict(zip(["frame", "x1", "y1", "x2", "y2", "score"], row, strict=True)) for row in ROWS]
    parquet.write_table(pa.Table.from_pylist(records), tmp_path / "det.parquet")
    assert mot.read_detections(tmp_path / "det.parquet").tolist() == ROWS
    text = "".join(json.dumps(record) + "\n" for record in records)
    assert mot.read_detections(saved(text, name="det.jsonl")).tolist() == ROWS
    with pytest.raises(ValueError, match="line 3: a value is missing"):
        mot.read_detections(saved(text.replace("0.125", "null"), name="det.jsonl"))


@pytest.mark.parametrize("block", [64, 97, 1000])
def test_chunks_hold_whole_frames_and_errors_keep_their_line(saved, monkeypatch, block):
    monkeypatch.setattr(reading, "BLOCK", block)
    frames = np.sort(np.random.default_rng(block).choice([0, 1, 2, 5, 9, 2_000_000_000], 100))
    lines = [f"{frame},-1,{index},2,3,4,0.5\n" for index, frame in enumerate(frames)]
    path, classes = saved("".join(lines)), saved("".join(f"{index}\n" for index in range(100)), name="classes.txt")
    chunks = list(mot.detection_chunks(path, classes))
    assert len(chunks) > 1
    assert sum(len(set(chunk[:, 0])) for chunk in chunks) == 6
    assert np.concatenate(chunks)[:, [0, 1, 6]].tolist() == [[frame, row, row] for row, frame in enumerate(frames)]
    assert mot.survey_detections(path) == (100, 0, 2_000_000_000, True)

    assert mot.survey_detections(saved("".join(lines[1:] + lines[:1]))) == (100, 0, 2_000_000_000, False)
    with pytest.raises(mot.UnsortedError):
        list(mot.detection_chunks(path))
    with pytest.raises(ValueError, match="line 78: 'x' is not"):
        mot.read_detections(saved("".join(lines).replace(",77,", ",x,")))


def test_the_memory_of_chunks_does_not_follow_the_length(saved, monkeypatch):
    monkeypatch.setattr(reading, "BLOCK", 1 << 14)

    def peak(length):
        path = saved("".join(f"{frame},-1,1,2,3,4,0.5\n" for frame in range(length)))
        tracemalloc.start()
        try:
            assert sum(map(len, mot.detection_chunks(path))) == length
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(5_000) * 1.3 > peak(50_000)


def test_real_files_equal_numpy(shared):
    folder = shared / "data/MOT17-val/MOT17-09-FRCNN"
    for ours, name, columns in [
        (mot.read_detections, "det/det.txt", [0, 2, 3, 4, 5, 6]),
        (mot.read_tracks, "gt/gt.txt", range(8)),
    ]:
        table = np.loadtxt(folder / name, delimiter=",")
        table[:, 4:6] += table[:, 2:4]
        np.testing.assert_array_equal(ours(folder / name), table[:, columns])
    warps = mot.read_warps(folder / "cmc.txt")
    np.testing.assert_array_equal(warps[:, :2].reshape(-1, 6), np.loadtxt(folder / "cmc.txt")[:, 1:])


def test_ground_truth_by_name(saved):
    text = "id;frame;class;left;top;width;height;consider\n4;1;7;10,5;20;30;40;0\n"
    assert mot.read_tracks(saved(text)).tolist() == [[1, 4, 10.5, 20, 40.5, 60, 0, 7]]


def test_side_files_of_the_wrong_shape(saved, tmp_path):
    with pytest.raises(ValueError, match="line 1: expected an index and 6 or 9 values, found 5"):
        mot.read_warps(saved("0 1 0 0 0\n"))
    with pytest.raises(ValueError, match="frame 3 is not finite, or runs backward"):
        mot.read_times(saved("0\n0.5\n0.4\n"))
    np.save(tmp_path / "embeddings.npy", np.ones((2, 4)))
    with pytest.raises(ValueError, match=r"embeddings\.npy has 2 embeddings for 3 detections"):
        mot.read_embeddings(tmp_path / "embeddings.npy", 3)
    np.save(tmp_path / "embeddings.npy", np.array([[{}]]))
    with pytest.raises(ValueError, match="not a NumPy array of numbers"):
        mot.read_embeddings(tmp_path / "embeddings.npy")
