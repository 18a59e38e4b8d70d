"""Simulated scenes as sequence folders with ground truth."""

import numpy as np
from PIL import Image, ImageDraw

from mpt_torch.io.video.drawing import colour_of


def _write(path, table):
    path.parent.mkdir(parents=True, exist_ok=True)
    table = table.copy()
    table[:, 4:6] -= table[:, 2:4]
    np.savetxt(path, table, "%.8g", ",")


def write_labelled(folder, scene, embeddings=True, frames=False):
    """With `frames`, each person is a rectangle of one colour."""
    _write(folder / "gt/gt.txt", scene.truth)
    _write(folder / "det/det.txt", np.insert(scene.detections, 1, -1, 1))
    np.savetxt(folder / "cmc.txt", np.insert(scene.warps[:, :2].reshape(-1, 6), 0, 0, 1), "%.8g", "\t")
    if embeddings:
        np.save(folder / "det/embeddings.npy", scene.embeddings)
    for frame in range(1, len(scene.warps) + 1) if frames else ():
        (folder / "img1").mkdir(exist_ok=True)
        image = Image.new("RGB", scene.size[::-1], "grey")
        for row in scene.truth[scene.truth[:, 0] == frame]:
            ImageDraw.Draw(image).rectangle(row[2:6].tolist(), colour_of(int(row[1])))
        image.save(folder / f"img1/{frame}.jpg")
    return folder
