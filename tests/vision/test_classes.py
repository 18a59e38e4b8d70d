import pytest
from torchvision.models.detection import FasterRCNN_ResNet50_FPN_Weights

from mpt_torch.vision.classes import COCO_CLASSES, coco_numbers, split_classes
from mpt_torch.vision.networks import networks_of


def parse_classes(text):
    return coco_numbers(split_classes(text))


def test_the_names_are_torchvisions():
    names = FasterRCNN_ResNet50_FPN_Weights.COCO_V1.meta["categories"][1:]
    assert list(COCO_CLASSES) == [name for name in names if name != "N/A"]


def test_names_and_numbers_mix():
    assert parse_classes("Car, traffic_light,0,person, hot dog,") == (0, 2, 9, 52)
    assert parse_classes("car bus 7") == (2, 5, 7)
    assert parse_classes("all") == tuple(range(80))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("car,bicyle", "mean 'bicycle'"),
        ("wombat", "80 classes begin with person"),
        ("people", "mean 'person'"),
        ("-1", "from 0"),
        (" ,", "no class"),
    ],
)
def test_a_wrong_class_gets_the_nearest(text, message):
    with pytest.raises(ValueError, match=message):
        parse_classes(text)


def test_detector_sizes():
    assert [networks_of({"detector_size": size}).detector_size for size in ("800x1440", 640)] == [
        (800, 1440),
        (640, 640),
    ]
    for text in ("big", "0", "640x", "99999x64"):
        with pytest.raises(ValueError, match=r"detector.size"):
            networks_of({"detector_size": text})
