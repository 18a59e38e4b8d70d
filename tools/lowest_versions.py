"""Install exactly the lower bound of every dependency in an environment of its own, and run tests there.

    python tools/lowest_versions.py /tmp/lowest                  # tests that reach every dependency
    python tools/lowest_versions.py /tmp/lowest tests/offline    # or these arguments of pytest

A bound that no longer installs beside the others fails too. The environment is kept, and takes about 7 GB.
"""

import argparse
import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXTRAS = ("cluster", "bench", "serve")
# None of these compiles the step or uses the pretend GPU, which both need a recent PyTorch.
TESTS = [
    "tests/test_dependencies.py",
    "tests/archive/test_cluster.py::test_a_users_own_cluster_outlives_a_bad_file_and_a_deadly_one",
    "tests/cli/test_bench.py::test_a_peer_really_tracks_what_it_is_given",
    "tests/engines/test_onnx.py",
    "tests/io/tables/test_result_files.py",
    "tests/io/test_saved_state.py",
    "tests/service",
]


def lowest_requirements() -> list[str]:
    """`name==bound` for each dependency of the package and of its extras for users."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = [*project["dependencies"], *(own for name in EXTRAS for own in project["optional-dependencies"][name])]
    return [requirement.replace(">=", "==") for requirement in declared]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("environment", type=Path)
    arguments, tests = parser.parse_known_args()
    python = arguments.environment.absolute() / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(arguments.environment, with_pip=True)
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "pytest", *lowest_requirements()]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPT_CACHE": str(python.parents[1] / "cache")}
    for command in (install, [python, "-m", "pytest", *(tests or TESTS)]):
        if status := subprocess.run(command, cwd=ROOT, env=environment).returncode:
            sys.exit(status)


if __name__ == "__main__":
    main()
