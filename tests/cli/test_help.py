import json

import pytest
import typer

from mpt_torch import __version__
from mpt_torch.cli import app
from mpt_torch.options import declared
from mpt_torch.tracking.presets import load_config, load_preset, preset_names
from mpt_torch.vision.external.layouts import LAYOUTS
from tests.support.commands import mpt

COMMANDS = typer.main.get_command(app).commands


def unbroken(text):
    return "".join(text.split())


def test_the_version_and_whole_descriptions_are_shown():
    assert mpt("--version") == f"mpt {__version__}\n"
    for command in COMMANDS.values():
        assert unbroken(command.help.partition("\n\n")[0]) in unbroken(mpt("-h"))
    assert "...\n" not in mpt("train", "-h").partition("Commands:")[2]


@pytest.mark.parametrize("name", ["track", "detect"])
def test_every_option_is_in_a_group(name):
    grouped, _, others = mpt(name, "-h").partition("Other options:")
    assert all(f"{own.opts[0]} " in grouped for own in COMMANDS[name].params if own.param_type_name == "option")
    assert others.count("--") == 1
    assert f"mpt {name} " in grouped.partition("Example")[2]
    assert all(word in unbroken(grouped) for word in [*LAYOUTS, *(preset_names() if name == "track" else ())])


def test_the_keywords_of_track_files_are_the_options_of_mpt_track():
    flags = {own.opts[0][2:].replace("-", "_") for own in COMMANDS["track"].params if own.param_type_name == "option"}
    assert flags - {"output", "duration"} == set(declared())


@pytest.mark.parametrize("preset", preset_names())
def test_the_list_of_settings_is_a_config_of_the_same_tracker(preset, tmp_path):
    (tmp_path / "own.yaml").write_text(mpt("settings", "--preset", preset), "utf-8")
    assert load_config(tmp_path / "own.yaml").settings == load_preset(preset)


def test_settings_are_found_by_a_word():
    found = json.loads(mpt("settings", "max_age", "--set", "max_age=7", "--json"))
    assert found["max_age"] == 7
    assert "filter" not in found
    with pytest.raises(ValueError, match="no setting has 'zebra'"):
        mpt("settings", "zebra")
