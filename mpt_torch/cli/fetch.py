"""`mpt fetch`."""

from typing import Annotated, Literal

from typer import Option


def command(
    profile: Annotated[Literal["fast", "balanced", "accurate"], Option(help="As for mpt track.")] = "balanced",
    device: Annotated[
        str, Option(help="That of the machine which will track: cpu, cuda or mps. auto fetches for any.")
    ] = "auto",
    detector: Annotated[str | None, Option(metavar="NAME", help="In place of the profile's.")] = None,
    reid: Annotated[str | None, Option(metavar="NAME", help="In place of the profile's, or none.")] = None,
) -> None:
    """Download the weights that a profile and a device need, to track offline."""
    from mpt_torch.system.cache import cache_dir
    from mpt_torch.vision.networks import fetch_weights

    for path in fetch_weights(profile, device, detector, reid):
        print(f"{path} ({path.stat().st_size / 1e6:.0f} MB)")
    print(f"Copy {cache_dir('weights').parent} to the offline machine, and name it there with MPT_CACHE.")
