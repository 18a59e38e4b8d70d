"""The presets' accuracy on real data, and the tool that reruns the papers' tables."""

import pytest
import yaml

from tools import ablations
from tools.ablations import Bench, Run

TABLES = yaml.safe_load(ablations.TABLES.read_text())


@pytest.fixture(scope="module")
def bench(shared):
    return Bench(shared / "data/MOT17-val", None)


@pytest.mark.parametrize(
    ("run", "least", "most"),
    [
        (Run.of("bytetrack", cmc=False), 67.4, 68.2),
        (Run.of("botsort"), 68.3, 100),
        (Run.of("strongtbd"), 68.5, 100),
        (Run.of("sr-tracker", cmc=False, stride=5), 64, 100),
        (Run.of("sr-tracker", cmc=False, stride=9), 60, 100),
    ],
)
def test_mot17(bench, run, least, most):
    assert least <= bench.scores([run])[0]["HOTA"] <= most


def test_strongtbds_embeddings_improve_on_motion_alone(bench):
    fused, alone = bench.scores([Run.of("strongtbd", "pair"), Run.of("strongtbd", "pair", appearance_distance="none")])
    assert fused["HOTA"] > alone["HOTA"]


def test_a_searched_row_shows_its_best_run_and_replaces_the_table_on_the_page(bench):
    base = {"preset": "sr-tracker", "data": "pair", "stride": 9}
    table = ablations.ablation(bench, {"base": base, "rows": [["row", 1, {"max_distance": [0.01, 0.25]}]]})
    best = bench.scores([Run.of(**base, max_distance=0.25)])[0]["HOTA"]
    assert table.endswith(f"| row | 1.0 | {best:.1f} | 0.25 |\n")
    assert ablations.with_table("<!-- a -->\n| old |\n\n| other |\n", "a", table) == f"<!-- a -->\n{table}\n| other |\n"


@pytest.mark.parametrize("name", TABLES)
def test_every_row_is_a_valid_tracker_and_on_the_page(name):
    page = ablations.PAGE.read_text().partition(f"<!-- {name} -->")[2].partition("\n\n")[0]
    for label, _, changes in TABLES[name]["rows"]:
        assert ablations.candidates({**TABLES[name]["base"], **changes})
        assert f"| {label} |" in page


def test_time_at_hota_is_the_quickest_stride_that_is_good_enough():
    curve = [(90, 68), (45, 65.5), (30, 66.2), (20, 63)]
    assert [ablations.time_at_hota(curve, level) for level in (69, 67, 66, 62)] == [None, 90, 30, 20]
