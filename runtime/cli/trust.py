"""`millpilot trust`."""

from argparse import Namespace

from drivers.opcua.certificates import Trust
from runtime.cli.sites import opcua_link
from runtime.site.load import load_site


def run(arguments: Namespace) -> int:
    site = load_site(arguments.site)
    certificate = Trust(opcua_link(site, arguments.link)[0], site.surroundings).accept(arguments.fingerprint)
    end = certificate.not_valid_after_utc
    print(f"Link {arguments.link} now trusts {certificate.subject.rfc4514_string()!r}, until {end:%Y-%m-%d}.")
    return 0
