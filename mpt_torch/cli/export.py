"""`mpt export`."""

import warnings
from typing import Annotated, Any, Literal

from typer import Option

from mpt_torch.cli.options import Changes, ConfigFile, Device, Output, Preset, chosen_config, chosen_device


def command(
    output: Output,
    format: Annotated[
        Literal["torch", "onnx"], Option(help="torch: a program and its compiled package. onnx: one model.")
    ] = "torch",
    preset: Preset = None,
    config: ConfigFile = None,
    changes: Changes = None,
    embedding_dim: Annotated[int | None, Option(min=1, help="Take embeddings of this length.")] = None,
    labels: Annotated[bool, Option("--labels", help="Take a class for each detection.")] = False,
    warps: Annotated[bool, Option("--warps", help="Take camera motion.")] = False,
    per_stream: Annotated[
        list[str] | None, Option(metavar="SETTING", help="Take this numeric setting as an input. Repeatable.")
    ] = None,
    device: Device = "auto",
    package: Annotated[bool, Option(help="Also compile the AOTInductor package, if there is a compiler.")] = True,
) -> None:
    """Write the step as files that run without mpt_torch: for ONNX Runtime, or for PyTorch and LibTorch."""
    from mpt_torch.engines.export import export_step
    from mpt_torch.engines.toolchain import missing_tool

    if format == "onnx":
        device = "cpu"
    elif device == "auto":
        device = chosen_device(device)
        if device != "cpu" and package and (missing := missing_tool("cuda")):
            warnings.warn(f"exporting for the CPU, because {missing}", stacklevel=1)
            device = "cpu"
    inputs: dict[str, Any] = {"embedding_dim": embedding_dim, "labels": labels, "warps": warps}
    tracker, inputs["per_stream"] = chosen_config(preset, config, changes), per_stream or ()
    print(*export_step(output, tracker, format=format, device=device, package=package, **inputs), sep="\n")
