"""`mpt tune`."""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from mpt_torch.cli.options import Changes, ConfigFile, Device, Json, Preset, chosen_config, chosen_device
from mpt_torch.cli.report import print_table

_RANGE = Option("--range", metavar="KEY[=LOW:HIGH[:log]]", help="Search only the settings so named. Repeatable.")


def command(
    sources: Annotated[
        list[Path], Argument(help="Sequence folders with detections and gt/gt.txt, or folders of them.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="The config file to write.")] = Path("tuned.yaml"),
    preset: Preset = None,
    config: ConfigFile = None,
    changes: Changes = None,
    ranges: Annotated[list[str] | None, _RANGE] = None,
    trials: Annotated[int, Option(min=2, help="How many settings to try.")] = 256,
    batch: Annotated[int, Option(min=1, help="How many of them at once.")] = 32,
    folds: Annotated[int, Option(min=1, help="Groups of sequences that are held out in turn; 1 for none.")] = 3,
    seed: Annotated[int, Option(min=0, max=2**31, help="Fixes the folds and the search.")] = 0,
    post: Annotated[str | None, Option(help="Post-processing, as in `mpt track`.", show_default="preset's")] = None,
    stride: Annotated[int, Option(min=1, help="Track and score frames 1, 1+N, ...")] = 1,
    reid: Annotated[Literal["auto", "none"], Option(help="auto uses stored embeddings.")] = "auto",
    cmc: Annotated[Literal["auto", "none"], Option(help="auto uses cmc.txt.")] = "auto",
    truth: Annotated[Path | None, Option(help="A folder of <name>/gt/gt.txt, if the sources have none.")] = None,
    benchmark: Annotated[str | None, Option(help="As in `mpt eval`.", show_default="guessed")] = None,
    logs: Annotated[Path | None, Option(help="TensorBoard's folder.", show_default="<output>-logs")] = None,
    device: Device = "auto",
    compile: Annotated[bool | None, Option(help="Compile the step.", show_default="where it pays")] = None,
    as_json: Json = False,
) -> None:
    """Search the numeric settings for the best HOTA, and write them as a config."""
    from mpt_torch.evaluation.ranges import choose_ranges, used_settings
    from mpt_torch.evaluation.trials import Trials, load_labelled
    from mpt_torch.evaluation.tuning import logged, score_table, search
    from mpt_torch.system.replacing import replacing
    from mpt_torch.system.stages import stage
    from mpt_torch.tracking.presets import dump_config

    if output.is_dir() or not output.suffix:
        output /= "tuned.yaml"
    if output.suffix not in (".yaml", ".yml") or (config and output.resolve() == config.resolve()):
        raise ValueError(f"{output} must be a .yaml file that is not an input; choose another --output")
    base = chosen_config(preset, config, [*(changes or []), *([f"post={post}"] if post else [])])
    with stage("reading the sequences"):
        sequences = load_labelled(
            sources, base, stride, truth_root=truth, benchmark=benchmark, embeddings=reid != "none", warps=cmc != "none"
        )
    runner = Trials(sequences, base.settings, stride, chosen_device(device), compile)
    used = used_settings(runner.plans({}), stride)
    fixed = {change.partition("=")[0].strip() for change in changes or []}
    if not (space := choose_ranges(base.settings, used - fixed, ranges or [])):
        raise ValueError("--set fixes every setting, so there is nothing to search")
    if idle := [name for name in space if name not in used]:
        warnings.warn(f"this tracker makes no use of {', '.join(idle)} on these sequences", stacklevel=1)

    logs = (logs or output.with_name(f"{output.stem}-logs")) / time.strftime("%Y%m%d-%H%M%S")
    origin = f"tune {sorted(str(source.resolve()) for source in sources)}"
    with stage("searching") as progress:
        for outcome in logged(search(runner, space, trials, batch, folds, seed), logs):
            best = outcome.candidates[outcome.best]
            # After each batch, so that an interrupted search leaves its best.
            with replacing(output, origin) as partial:
                partial.write_text(dump_config(base.settings.changed(best), base.sequences))
            progress(len(outcome.candidates), trials)
            print(f"{len(outcome.candidates)}/{trials}: best HOTA {outcome.scores.max():.2f}", file=sys.stderr)

    scores, combined = score_table(outcome, [sequence.clip.name for sequence in sequences])
    if as_json:
        found = {"config": str(output), "recommended": outcome.objection() is None, "settings": best}
        print(json.dumps(found | {"combined": combined, "sequences": scores}, indent=2))
    else:
        values = {
            name: {"low": own.low, "high": own.high, "before": getattr(base.settings, name), "tuned": best[name]}
            for name, own in space.items()
        }
        print_table("setting", {name: {key: f"{n:.4g}" for key, n in row.items()} for name, row in values.items()})
        print()
        print_table("HOTA", scores | {"COMBINED": combined})
        if objection := outcome.objection():
            print(f"\nwrote {output}, but keep the settings that you had: {objection}")
        else:
            print(f"\nwrote {output}; use it with `mpt track --config {output}`")
    if caution := outcome.caution():
        warnings.warn(caution, stacklevel=1)
