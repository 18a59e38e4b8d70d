"""`mpt serve`."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from mpt_torch.cli.jobs import stopped_by_signals
from mpt_torch.cli.options import Output, chosen_device, tracking_options, typed_options
from mpt_torch.options import RESULTS, declared
from mpt_torch.system.terminal import log, stamp_lines

_SERVICE = "Service"
_NOT_LIVE = {name for name, (_, flag, _) in declared().items() if flag.stored_only} - {"batch"}
_NOT_LIVE |= {"site", "start", "end", "skip_damaged"}


@tracking_options(without=_NOT_LIVE)
def command(
    file: Annotated[Path, Argument(help="A site file with the cameras' addresses. It is read again when it changes.")],
    output: Output,
    context: Context,
    options: Any,
    host: Annotated[
        str,
        Option(
            metavar="ADDRESS",
            help="Where to listen. Any but this machine's own needs a token in the variable MPT_TOKEN.",
            rich_help_panel=_SERVICE,
        ),
    ] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free one.", rich_help_panel=_SERVICE)] = 8080,
    blur: Annotated[
        bool,
        Option(
            "--blur", help="Hide everybody who is detected, on the page and in the stills.", rich_help_panel=RESULTS
        ),
    ] = False,
) -> None:
    """Track and count a site's cameras for as long as it runs, with a page, an API and events.

    \b
      mpt serve site.yaml -o store
      mpt count store --site site.yaml -o counts
    """
    try:
        from mpt_torch.service.guards import TOKEN_VARIABLE, check_token

        check_token(host, token := os.environ.get(TOKEN_VARIABLE))
        from mpt_torch.service.plan import PlanFile
        from mpt_torch.service.running import Service
        from mpt_torch.service.web import bound_socket, serving
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in ("fastapi", "uvicorn", "prometheus_client", "paho"):
            raise
        raise ImportError(
            'mpt serve needs the extra `serve`; in the project\'s folder, run: pip install ".[serve]"'
        ) from None
    from mpt_torch.streams.options import TrackOptions

    with ExitStack() as stack:
        stack.enter_context(stamp_lines())
        plan_file = PlanFile(file.expanduser())
        given = plan_file.plan.site.options(typed_options(options, context) | {"blur": blur or None})
        chosen = TrackOptions.of({name: given[name] for name in given.keys() & {*options, "blur"}}, output, False)
        listener, stop = stack.enter_context(bound_socket(host, port)), stack.enter_context(stopped_by_signals())
        service = stack.enter_context(Service(plan_file, replace(chosen, device=chosen_device(chosen.device))))
        stack.enter_context(serving(service, listener, token))
        log(f"used: {service.pipeline.perception.describe()}")
        log(f"serving http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/")
        while not stop.is_set():
            service.tick()
        log("stopping")
