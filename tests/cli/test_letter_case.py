"""A choice is taken in any letter case, and a file's name is left as it is."""

from mpt_torch.vision.networks import networks_of
from tests.support.commands import mpt


def test_choices_match_whatever_their_case(tmp_path):
    (stored := tmp_path / "Boxes.csv").write_text("frame,x1,y1,x2,y2,score\n1,0,0,20,40,0.9\n2,1,0,21,40,0.9\n")
    mpt("track", stored, f"--output={tmp_path}/Out", "--profile", "FAST", "--format=CSV", "--no-compile")
    assert (tmp_path / "Out" / "Boxes.csv").read_text().startswith("frame,time,id")


def test_so_do_the_keywords_in_python():
    assert networks_of({"profile": "Fast", "cmc": "ECC"}) == networks_of({"profile": "fast", "cmc": "ecc"})
