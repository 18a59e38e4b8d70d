"""COCO's classes, by name or number."""

from mpt_torch.tracking.settings import nearest

_NAMES = """
person, bicycle, car, motorcycle, airplane, bus, train, truck, boat, traffic light, fire hydrant, stop sign,
parking meter, bench, bird, cat, dog, horse, sheep, cow, elephant, bear, zebra, giraffe, backpack, umbrella, handbag,
tie, suitcase, frisbee, skis, snowboard, sports ball, kite, baseball bat, baseball glove, skateboard, surfboard,
tennis racket, bottle, wine glass, cup, fork, knife, spoon, bowl, banana, apple, sandwich, orange, broccoli, carrot,
hot dog, pizza, donut, cake, chair, couch, potted plant, bed, dining table, toilet, tv, laptop, mouse, remote, keyboard,
cell phone, microwave, oven, toaster, sink, refrigerator, book, clock, vase, scissors, teddy bear, hair drier,
toothbrush
"""
COCO_CLASSES = tuple(name.strip() for name in _NAMES.split(","))
# Everyday words that no spelling distance would lead to their class.
_HINTS = {
    "people": "person",
    "pedestrian": "person",
    "human": "person",
    "bike": "bicycle",
    "vehicle": "car",
    "lorry": "truck",
    "ball": "sports ball",
    "sofa": "couch",
}


def parse_classes(text: str) -> tuple[int, ...]:
    """`"person, car, 7"` or `"all"` -> sorted class indices. Numbers are checked later, against the weights."""
    indices: set[int] = set()
    for part in text.split(","):
        name = " ".join(part.lower().replace("_", " ").split())
        if name.isdecimal():
            indices.add(int(name))
        elif name in COCO_CLASSES:
            indices.add(COCO_CLASSES.index(name))
        elif name == "all":
            indices.update(range(len(COCO_CLASSES)))
        elif len(name.split()) > 1 and all(word.isdecimal() or word in COCO_CLASSES for word in name.split()):
            indices.update(parse_classes(",".join(name.split())))
        elif name.lstrip("-").replace(".", "", 1).isdecimal():
            raise ValueError(f"class numbers are whole and count from 0, unlike {part.strip()!r}")
        elif name:
            guess = nearest(name, [*COCO_CLASSES, *_HINTS])
            raise ValueError(f"unknown class {part.strip()!r}; did you mean {_HINTS.get(guess, guess)!r}?")
    if not indices:
        raise ValueError("no class is named; give COCO names or numbers, such as person,car or 0,2")
    return tuple(sorted(indices))
