"""`millpilot status`."""

import json
from argparse import Namespace

from runtime.cli.client import Client
from runtime.cli.display import status_lines


def run(arguments: Namespace) -> int:
    status = Client(arguments.site, arguments.emulated).status
    print(json.dumps(status, indent=2) if arguments.json else "\n".join(status_lines(status)))
    return 0
