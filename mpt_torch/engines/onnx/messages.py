"""The few messages of ONNX's file format that a step needs, as bytes. Field numbers are those of `onnx.proto`.

The `onnx` package would write them too, but importing it takes twice as long as making the whole model.
"""

from collections.abc import Sequence
from typing import Any

import torch

OPSET, IR_VERSION = 18, 8
ELEMENT_TYPES = {torch.float32: 1, torch.uint8: 2, torch.int32: 6, torch.int64: 7, torch.bool: 9, torch.float64: 11}
# By Python type: the field that holds an attribute, and its `AttributeType`. Bytes are a graph.
_ATTRIBUTES: dict[type, tuple[int, int]] = {int: (3, 2), str: (4, 3), bytes: (6, 5), list: (8, 7)}


def _varint(number: int) -> bytes:
    number, digits = number % 2**64, bytearray()
    while number > 0x7F:
        digits.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*digits, number])


def _message(fields: dict[int, Any]) -> bytes:
    """Protocol Buffers' encoding of integers, strings, other messages, and lists of these."""
    parts = []
    for number, content in fields.items():
        for entry in content if isinstance(content, list | tuple) else [content]:
            if isinstance(entry, int):
                parts += [_varint(number << 3), _varint(entry)]
            else:
                data = entry.encode() if isinstance(entry, str) else entry
                parts += [_varint(number << 3 | 2), _varint(len(data)), data]
    return b"".join(parts)


def tensor(name: str, content: Any, dtype: torch.dtype) -> bytes:
    """A `TensorProto` of a number, or of nested lists of numbers."""
    array = torch.tensor(content, dtype=dtype, device="cpu").numpy()
    data = array.astype(array.dtype.newbyteorder("<")).tobytes()
    return _message({1: array.shape, 2: ELEMENT_TYPES[dtype], 8: name, 9: data})


def declaration(name: str, dtype: torch.dtype, shape: Sequence[int | str | None]) -> bytes:
    """A `ValueInfoProto`. A size is fixed, named or unknown."""
    sizes = [_message({} if size is None else {1 if isinstance(size, int) else 2: size}) for size in shape]
    tensor_type = _message({1: ELEMENT_TYPES[dtype], 2: _message({1: sizes})})
    return _message({1: name, 2: _message({1: tensor_type})})


def node(kind: str, inputs: Sequence[str], outputs: Sequence[str], attributes: dict[str, Any]) -> bytes:
    """A `NodeProto`. It is named after its first output, because older runtimes fail to fuse nodes without names."""
    encoded = []
    for name, content in attributes.items():
        field, attribute_type = _ATTRIBUTES[type(content)]
        encoded.append(_message({1: name, field: content, 20: attribute_type}))
    return _message({1: inputs, 2: outputs, 3: outputs[0], 4: kind, 5: encoded})


def graph(name: str, nodes: list[bytes], inputs: list[bytes], outputs: list[bytes], constants: list[bytes]) -> bytes:
    """A `GraphProto`."""
    return _message({1: nodes, 2: name, 5: constants, 11: inputs, 12: outputs})


def model(main_graph: bytes) -> bytes:
    """A `ModelProto`, which is the content of an `.onnx` file."""
    return _message({1: IR_VERSION, 2: "mpt_torch", 7: main_graph, 8: _message({1: "", 2: OPSET})})
