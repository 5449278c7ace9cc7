"""`millpilot check`."""

import sys
from argparse import Namespace

from drivers.problems import InputError
from runtime.cli.read import show_tags
from runtime.cli.sites import chosen_site
from runtime.site.load import load_site


def run(arguments: Namespace) -> int:
    site = chosen_site(arguments)[0] if arguments.connect else load_site(arguments.site)
    if site.warnings:
        print(InputError.listing(site.path, site.warnings), file=sys.stderr)
    parts = (("link", site.links), ("tag", site.tags), ("loop", site.loops), ("warning", site.warnings))
    print(f"{site.path} is valid: " + ", ".join(f"{len(of)} {word}{'s' * (len(of) != 1)}" for word, of in parts))
    return show_tags(site) if arguments.connect else 0
