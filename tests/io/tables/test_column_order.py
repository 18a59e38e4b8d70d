"""Tables without a header whose columns are not MOTChallenge's."""

import numpy as np
import pytest

from mpt_torch.evaluation.simulator import simulate
from mpt_torch.io.tables import mot
from mpt_torch.io.tables.columns import find_columns
from mpt_torch.io.tables.reading import open_table

ROWS = simulate(0, 6, 20).detections


def write(path, order, header=False, scale=1, digits=3):
    frame, x1, y1, x2, y2, score = (ROWS / [1, scale, scale, scale, scale, 1]).T
    boxes = {"x1": x1, "y1": y1, "x2": x2, "y2": y2, "w": x2 - x1, "h": y2 - y1}
    columns = {name: column.round(digits) for name, column in boxes.items()}
    columns |= {"frame": frame, "score": score, "id": -np.ones_like(frame), "class": 0 * frame + 2, "time": frame / 7}
    table = np.column_stack([columns[name] for name in order.split(",")])
    np.savetxt(path, table, "%.8g", ",", header=order * header, comments="")
    return path


@pytest.mark.parametrize("digits", [0, 3])
@pytest.mark.parametrize(
    "order",
    [
        "frame,x1,y1,x2,y2,score,class",
        "frame,x1,y1,x2,y2,score",
        "frame,x1,y1,x2,y2,class,score",
        "frame,x1,y1,w,h,score,class",
        "frame,x1,y1,w,h,class,score",
        "frame,id,x1,y1,x2,y2,score",
        "frame,class,score,x1,y1,x2,y2",
        "frame,id,class,x1,y1,w,h,score",
    ],
)
def test_another_order_is_refused_and_a_header_mends_it(tmp_path, order, digits):
    with pytest.raises(
        ValueError, match=r"would be frame, id, left, top, width, height, score; but .*Add a first line"
    ):
        mot.read_detections(write(tmp_path / "a.txt", order, digits=digits))
    rows = mot.read_detections(write(tmp_path / "a.txt", order, header=True, digits=digits))
    np.testing.assert_allclose(rows[:, :6], ROWS, atol=1)


def test_so_is_one_in_0_to_1_and_one_in_ground_truth(tmp_path):
    with pytest.raises(ValueError, match=r"ids \(column 2\) are not whole"):
        mot.read_detections(write(tmp_path / "a.txt", "frame,x1,y1,w,h,score,class", scale=2000))
    with pytest.raises(ValueError, match=r"two corners.*such as frame,id,x1,y1,x2,y2"):
        mot.read_tracks(write(tmp_path / "a.txt", "frame,id,x1,y1,x2,y2"))


@pytest.mark.parametrize("scale", [1, 2000])
@pytest.mark.parametrize(
    "order", ["frame,id,x1,y1,w,h,score", "frame,time,x1,y1,w,h,score,class", "frame,id,x1,y1,w,h"]
)
def test_the_right_order_is_read(tmp_path, order, scale):
    rows = mot.read_detections(write(tmp_path / "a.txt", order, scale=scale, digits=7))
    np.testing.assert_allclose(rows[:, 1:5] * scale, ROWS[:, 1:5], atol=0.01)
    np.testing.assert_allclose(rows[:, 5], ROWS[:, 5] if "score" in order else 1, atol=1e-6)


def test_no_real_file_is_refused(shared):
    paths = [path for part in ("det/det.txt", "gt/gt.txt") for path in shared.glob(f"data/*/*/{part}")]
    assert paths
    assert all(find_columns(open_table(path), ("frame",))[2] for path in paths)
