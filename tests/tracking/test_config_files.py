"""Configs as people type and save them."""

import pytest

from mpt_torch.tracking.presets import Config, dump_config, load_config, load_preset

CLEAN = "preset: imprasso\nmax_age: 60\nhigh_score: 0.55\npost: linear,gsi\nsequences:\n  010:\n    min_score: 0.2\n"
EXPECTED = Config(
    load_preset("imprasso").changed({"max_age": 60, "high_score": 0.55, "post": "linear,gsi"}),
    {"010": {"min_score": 0.2}},
)


@pytest.mark.parametrize(
    "content",
    [
        *(f"# café\n{CLEAN}".encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("  ", "\t").encode(),
        CLEAN.replace(" ", "\u00a0").encode(),
        CLEAN.replace("0.55", "0,55").encode(),
        CLEAN.replace("0.55", "55e-2").encode(),
        CLEAN.replace("60", "060").encode(),
        CLEAN.replace("imprasso", "\u201cimprasso\u201d").encode(),
        CLEAN.replace("linear,gsi", "[linear, gsi]").encode(),
        f"---\nversion: '1'\n{CLEAN}---\n".encode(),
        dump_config(EXPECTED.settings, EXPECTED.sequences).encode(),
    ],
    ids=lambda content: str(len(content)),
)
def test_reads_as_the_clean_file(tmp_path, content):
    (tmp_path / "mine.yaml").write_bytes(content)
    assert load_config(tmp_path / "mine.yaml") == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_age: 1\nmax_age: 2", "line 2: max_age is given twice"),
        ("presets: imprasso", "did you mean 'preset'"),
        ("max_age:60", "a space after the colon"),
        ("max_age: 1,000", "max_age cannot be '1,000'"),
        ("max_age: 1:30", "max_age cannot be '1:30'"),
        ("max_age:\n  high_score: 0.5", "max_age takes a single value"),
        ("max_age: 1\n  high_score: 0.5", "line 2: mapping values"),
        ("version: 2", "version 2 is unknown"),
    ],
)
def test_a_fault_is_named_in_one_line(tmp_path, text, message):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(ValueError, match=f"mine.yaml.*{message}") as error:
        load_config(tmp_path / "mine.yaml")
    assert "\n" not in str(error.value)


def test_a_guessed_code_page_is_reported(tmp_path):
    (tmp_path / "mine.yaml").write_bytes("sequences: {entrée: {max_age: 5}}\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert list(load_config(tmp_path / "mine.yaml").sequences) == ["entrée"]
