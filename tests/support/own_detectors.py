"""A small video, a detector that really looks at it, and imitations of libraries that tests must not import."""

from types import ModuleType, SimpleNamespace

import numpy as np
import torch

from tests.support.footage import encode

COLOURS = [(230, 30, 30), (30, 30, 230)]
QUICK = {"preset": "bytetrack", "reid": "none", "cmc": "none", "compile": False}
QUICK_FLAGS = ("--preset", "bytetrack", "--reid", "none", "--cmc", "none", "--no-compile")
SOURCE = '''
import numpy as np

SCORE = 0.9


def detect(frames):
    """The red block is class 0, and the blue one class 2."""
    results = []
    for frame in frames:
        rows = []
        for channel in (0, 2):
            ys, xs = np.nonzero(frame[:, :, channel] > 150)
            rows += [[xs.min(), ys.min(), xs.max() + 1, ys.max() + 1, SCORE, channel]] if len(xs) else []
        results.append(np.array(rows).reshape(-1, 6))
    return results


def embed(crops):
    return [crop.mean((0, 1)) for crop in crops]
'''
exec(SOURCE, _own := {})
detect, embed = _own["detect"], _own["embed"]


def true_boxes(number):
    """`[2, 4]` in frame `number`."""
    return np.array([[8 + 2 * number, 4, 28 + 2 * number, 44], [130 - 2 * number, 50, 150 - 2 * number, 90]])


def write_blocks(path, count=12, size=(96, 160), rate=10):
    """A red block that moves right, and a blue one that moves left."""
    frames = np.full((count, *size, 3), 60, np.uint8)
    for number, frame in enumerate(frames, 1):
        for (x1, y1, x2, y2), colour in zip(true_boxes(number), COLOURS, strict=True):
            frame[y1:y2, x1:x2] = colour
    path.parent.mkdir(parents=True, exist_ok=True)
    return encode(path, frames, rate=rate, crf="8")


class Results:
    """As Ultralytics' for one image, which has a length and can be indexed."""

    def __init__(self, rows, names):
        data = torch.as_tensor(rows, dtype=torch.float32)
        self.boxes = SimpleNamespace(data=data, xyxy=data[:, :4], conf=data[:, 4], cls=data[:, 5])
        self.names, self.obb = names, None

    def __len__(self):
        return len(self.boxes.data)

    def __getitem__(self, index):
        return Results(self.boxes.data[index][None], self.names)


def _middle(height, width):
    return [width / 4, height / 4, width / 2, height * 3 / 4]


class YOLO:
    """As Ultralytics' model, which takes arrays to be BGR. It sees the blocks, and always a person."""

    __module__ = "ultralytics.models.yolo.model"

    def __init__(self, weights="yolo11n.pt", person=True):
        self.names, self.person = {0: "person", 1: "bicycle", 2: "car"}, person

    def __call__(self, source, verbose=True, conf=0.25, classes=None):
        if not self.person:
            return [Results(rows, self.names) for rows in detect([image[:, :, ::-1] for image in source])]
        return [Results([[*_middle(*image.shape[:2]), 0.9, 0]], self.names) for image in source]


def pipeline(task, model):
    """As Hugging Face's, which takes Pillow's images and gives a dict for each object."""
    assert task == "object-detection"

    def run(images, threshold=0.5):
        corners = ("xmin", "ymin", "xmax", "ymax")
        boxes = [dict(zip(corners, map(int, _middle(image.height, image.width)), strict=True)) for image in images]
        return [[{"score": 0.9, "label": "person", "box": box}] for box in boxes]

    run.model = SimpleNamespace(config=SimpleNamespace(id2label={0: "person", 1: "bicycle"}))
    return run


def imitations():
    """Modules by name, for `sys.modules`."""
    modules = {name: ModuleType(name) for name in ("ultralytics", "transformers")}
    modules["ultralytics"].YOLO, modules["transformers"].pipeline = YOLO, pipeline
    return modules
