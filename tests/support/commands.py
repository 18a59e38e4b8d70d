"""Running `mpt` inside the test process."""

import json

from typer.testing import CliRunner

from mpt_torch.cli import app


def mpt(*arguments, status=0):
    """The command's standard output. Errors that `main` would print are raised."""
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stdout


def combined_scores(truth, results, *options):
    return json.loads(mpt("eval", truth, results, "--json", *options))["combined"]
