"""`mpt export`."""

from typing import Annotated

from typer import Option

from mpt_torch.cli.options import Changes, ConfigFile, Device, Output, Preset, chosen_config, chosen_device


def command(
    output: Output,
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
    package: Annotated[bool, Option(help="Also compile the AOTInductor package; needs a C++ compiler.")] = True,
) -> None:
    """Write the step as a torch.export program and an AOTInductor package, which run without mpt_torch."""
    from mpt_torch.engines.export import export_step

    written = export_step(
        output,
        chosen_config(preset, config, changes),
        embedding_dim=embedding_dim,
        labels=labels,
        warps=warps,
        per_stream=per_stream or (),
        device=chosen_device(device),
        package=package,
    )
    print(*written, sep="\n")
