"""`mpt doctor`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpt_torch.cli.options import Device


def command(
    video: Annotated[
        Path | None, Argument(help="A video with people in it, to check the networks and the decoder too.")
    ] = None,
    device: Device = "auto",
    compile: Annotated[bool, Option("--compile", help="Also check the compiled step, which takes minutes.")] = False,
    detector_weights: Annotated[Path | None, Option(help="As for mpt track.")] = None,
    reid_weights: Annotated[Path | None, Option(help="As for mpt track.")] = None,
) -> None:
    """Check a GPU against the CPU, and print a report to send with a bug."""
    from mpt_torch.evaluation.device_checks import (
        check_decoder,
        check_networks,
        describe_machine,
        run_checks,
        step_checks,
    )
    from mpt_torch.system.devices import choose_device
    from mpt_torch.system.messages import why_missing
    from mpt_torch.vision.networks import Networks

    if video and not video.exists():
        raise FileNotFoundError(why_missing(video))
    device, reason = choose_device(device)
    for name, fact in {**describe_machine(device), "device": f"{device}, because {reason}"}.items():
        print(f"{name}: {fact}")
    print()
    checks, failed = step_checks(compile), 0
    if video:
        networks = Networks(detector_weights=detector_weights, reid_weights=reid_weights)
        checks["networks"] = partial(check_networks, video, networks)
        if device.startswith("cuda") and video.is_file():
            checks["decoder"] = partial(check_decoder, video)
    for name, passed, detail, seconds, warnings in run_checks(checks, device):
        print(f"{'ok' if passed else 'FAILED':6}  {name:24} {seconds:6.1f} s  {detail}", flush=True)
        for warning in warnings:
            print(f"{'':8}warning: {warning}")
        failed += not passed
    if failed:
        raise ValueError(
            f"{failed} of {len(checks)} checks failed on {device}; please report this with the lines above"
        )
    print(f"\nAll {len(checks)} checks passed on {device}." + ("" if video else " Name a video to check the networks."))
