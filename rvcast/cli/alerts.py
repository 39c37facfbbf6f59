"""`rvcast alerts` lists where alerts go, and sends a test."""

from typing import Annotated

import typer

from rvcast.cli.common import WorkspaceOption, open_workspace
from rvcast.pipeline.common.errors import ConfigError, RvcastError

TestOption = Annotated[
    bool, typer.Option("--test", help="Send each address a test alert, and then its end.")
]


def alerts(test: TestOption = False, workspace: WorkspaceOption = None) -> None:
    """List the services that RVCAST_WEBHOOK_URL sends alerts to, or send them a test."""
    from rvcast.pipeline.health.alerts import send_test
    from rvcast.pipeline.health.channels import WEBHOOK_VARIABLE, configured_channels

    if not (channels := configured_channels()):
        raise ConfigError(
            f"Alerts go nowhere, since {WEBHOOK_VARIABLE} is not set. Set it to the address of a "
            "Slack, Teams or Discord webhook, or to pagerduty://INTEGRATION_KEY@API_KEY."
        )
    if not test:
        print(*(channel.name for channel in channels), "Add --test to try them.", sep="\n")
        return
    name, failed = open_workspace(workspace).root.name, 0
    for channel in channels:
        cause = send_test(name, channel)
        print(f"{channel.name}: {f'FAILED ({cause})' if cause else 'sent'}", flush=True)
        failed += cause is not None
    if failed:
        raise RvcastError(
            f"The test did not reach {failed} of {len(channels)}. Check {WEBHOOK_VARIABLE}, and "
            "the network."
        )
    print("Look for the messages: a service can accept one and still not show it.")
