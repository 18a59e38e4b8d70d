"""Reading YAML by its nodes, so that a name such as `010` or `no` stays as typed and an error names its line."""

import unicodedata
from collections.abc import Callable, Collection
from difflib import get_close_matches
from typing import Any, TypeVar

import yaml

from mpt_torch.sites.regions import MAX_CORNERS

_QUOTES = " \u2018\u2019\u201c\u201d"  # a word processor's, which YAML takes for letters
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
T = TypeVar("T")


def error_at(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    """Make an error that names the node's line."""
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def at_line(node: yaml.Node, read: Callable[..., T], *arguments: Any) -> T:
    """Call `read`, and give its error the node's line."""
    try:
        return read(*arguments)
    except ValueError as error:
        raise error_at(node, str(error)) from None


def is_empty(node: yaml.Node) -> bool:
    """Tell whether a node holds nothing."""
    return node.tag == "tag:yaml.org,2002:null" or node.value == []


def entries_of(node: yaml.Node | None, what: str, keys: Collection[str] | None = None) -> dict[str, yaml.Node]:
    """Read a mapping by the text of its keys, which are any names or else among `keys`, whose empty values go."""
    if node is None or is_empty(node):
        return {}
    if not isinstance(node, yaml.MappingNode):
        raise error_at(node, f"{what} must hold entries of the form `name: value`, with a space after the colon")
    entries = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode) or key.tag == "tag:yaml.org,2002:merge":
            raise error_at(key, f"the names in {what} must be plain text")
        name = unicodedata.normalize("NFC", key.value.strip(_QUOTES))
        if keys and (name := name.lower().replace("-", "_")) not in keys:
            guess = "".join(f"; did you mean {one!r}?" for one in get_close_matches(name, keys, 1))
            allowed = ", ".join(keys) if len(keys) < 20 else "the options of `mpt track`"
            # Without a space after its colon, an address is read as a part of the key.
            raise error_at(key, f"{what} may hold {allowed}, but not {name.partition(':')[0]!r}{guess}")
        if name in entries:
            raise error_at(key, f"{name!r} is given twice")
        entries[name] = value
    return {name: value for name, value in entries.items() if not keys or not is_empty(value)}


def text_of(node: yaml.Node, what: str) -> str:
    """Read one value as it was typed."""
    if not isinstance(node, yaml.ScalarNode):
        raise error_at(node, f"{what} must be one value, and not a list or a mapping")
    return node.value.strip(_QUOTES)


def texts_of(node: yaml.Node, what: str) -> tuple[str, ...]:
    """Read one value or a list of them."""
    return tuple(text_of(item, what) for item in (node.value if isinstance(node, yaml.SequenceNode) else [node]))


def truth_of(node: yaml.Node, what: str) -> bool:
    """Read true or false, in any of YAML's words for them."""
    if (word := text_of(node, what).lower()) not in _TRUTH:
        raise error_at(node, f"{what} is true or false")
    return _TRUTH[word]


def numbers_of(node: yaml.Node, form: str, row: int, depth: int = 0) -> Any:
    """Read the text of a list of numbers, or of a list of rows with at most `row` numbers each."""
    if isinstance(node, yaml.ScalarNode):
        text = node.value.strip(_QUOTES)
        return text.split(",") if depth == 1 and "," in text else text
    # Lists are bounded before they are walked, since YAML's aliases can repeat them without end.
    if isinstance(node, yaml.SequenceNode) and depth < 2 and len(node.value) <= (row if depth else 4 * MAX_CORNERS):
        return [numbers_of(item, form, row, depth + 1) for item in node.value]
    raise error_at(node, form)
