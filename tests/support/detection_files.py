"""One small scene, stored as other programs store detections."""

import json

import numpy as np

from tests.support.footage import encode, texture

HEIGHT, WIDTH = 120, 160
NAMES = {0: "person", 2: "car"}
# frame, x1, y1, x2, y2, score, class. Nobody is in frame 4, or after frame 10.
ROWS = np.array(
    [
        row
        for frame in (1, 2, 3, 5, 6, 7, 8, 9, 10)
        for row in (
            [frame, 10 + 2 * frame, 15, 30 + 2 * frame, 75, 0.875, 0],
            [frame, 100 - frame, 60, 150 - frame, 90, 0.75, 2],
        )
    ]
)


def write_video(path, frames=12, rate=5):
    path.parent.mkdir(parents=True, exist_ok=True)
    return encode(path, [texture(HEIGHT, WIDTH)] * frames, rate=rate)


def write_table(path, rows=ROWS, names=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = [",".join([*(f"{value:g}" for value in row[:6]), (names or {}).get(row[6], f"{row[6]:g}")]) for row in rows]
    path.write_text("\n".join(["frame,x1,y1,x2,y2,score,class", *lines, ""]), "utf-8")
    return path


def write_labels(folder, pattern="cam_{}", rows=ROWS, extra=lambda score: [score]):
    """As Ultralytics' save_txt: class, centre, size, and `extra`."""
    folder.mkdir(parents=True, exist_ok=True)
    for frame, x1, y1, x2, y2, score, label in rows:
        box = [(x1 + x2) / 2 / WIDTH, (y1 + y2) / 2 / HEIGHT, (x2 - x1) / WIDTH, (y2 - y1) / HEIGHT]
        with (folder / f"{pattern.format(int(frame))}.txt").open("a") as file:
            print(*(f"{value:g}" for value in [label, *box, *extra(score)]), file=file)
    return folder


def coco_results(rows=ROWS, image=int):
    return [
        {"image_id": image(int(frame)), "category_id": int(label), "bbox": [x1, y1, x2 - x1, y2 - y1], "score": score}
        for frame, x1, y1, x2, y2, score, label in rows.tolist()
    ]


def coco_annotations(image=lambda frame: {"id": frame, "file_name": f"frame_{frame - 1:06}.PNG"}, rows=ROWS):
    """By default as CVAT exports a video."""
    images = [{"height": HEIGHT, "width": WIDTH} | image(frame) for frame in range(1, 13)]
    categories = [{"id": number, "name": name} for number, name in NAMES.items()]
    return {"images": images, "annotations": coco_results(rows, lambda own: image(own)["id"]), "categories": categories}


def write_json(path, document):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document))
    return path
