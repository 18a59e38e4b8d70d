"""Imports point one way, as docs/design.md lays it out."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "mpt_torch"
# A folder imports only from itself and from the lines before its own.
LAYERS = [
    ["system", "ops"],
    ["tracking"],
    ["offline"],
    ["io.tables"],
    ["io.video"],
    ["io.sources"],
    ["sites"],
    ["io"],
    ["vision"],
    ["engines"],
    ["batch"],
    ["streams"],
    ["archive"],
    ["evaluation", "analytics"],
    ["service"],
    ["training"],
    ["cli"],
]


def imports_of(package):
    """For each module under the top level, the others that it imports anywhere in its text."""
    files = {".".join(path.relative_to(package).with_suffix("").parts): path for path in package.glob("*/**/*.py")}
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{name} has a relative import"
                for alias in node.names:
                    full = f"{getattr(node, 'module', '')}.{alias.name}".strip(".")
                    if full.startswith("mpt_torch."):
                        full = full.removeprefix("mpt_torch.")
                        graph[name] |= {full if full in files else full.rpartition(".")[0]} & files.keys()
    return graph


def place(module):
    """The number of the module's layer, and its folder."""
    found = [(rank, own) for rank, line in enumerate(LAYERS) for own in line if f"{module}.".startswith(f"{own}.")]
    assert found, f"{module} is in no layer"
    return found[0]


def check(graph):
    for module, imported in graph.items():
        for other in imported:
            assert place(other) == place(module) or place(other)[0] < place(module)[0], f"{module} imports {other}"
    TopologicalSorter(graph).prepare()


def test_imports_point_one_way_and_never_in_a_circle():
    graph = imports_of(PACKAGE)
    assert "tracking.kalman" in graph["tracking.step"]
    check(graph)


@pytest.mark.parametrize(
    ("graph", "message"), [({"ops.a": {"cli.b"}}, "imports"), ({"ops.a": {"ops.b"}, "ops.b": {"ops.a"}}, "cycle")]
)
def test_a_wrong_import_would_be_noticed(graph, message):
    with pytest.raises((AssertionError, ValueError), match=message):
        check(graph)
