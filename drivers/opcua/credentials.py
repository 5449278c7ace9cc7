"""What a link proves itself with, loaded from the files and environment that its settings name."""

import os
from dataclasses import dataclass
from pathlib import Path

from drivers.link import Surroundings
from drivers.opcua.certificates import Identity, Trust, load_certificate, load_identity, own_identity
from drivers.opcua.settings import OpcUaSettings
from drivers.problems import InputError


@dataclass(frozen=True, repr=False)
class Credentials:
    trust: Trust
    own: Identity | None
    user: Identity | None
    password: str | None

    @classmethod
    def load(cls, link: str, settings: OpcUaSettings, around: Surroundings) -> "Credentials":
        """Raises InputError."""
        folder, own, user = around.site.parent, None, None
        if settings.certificate and settings.private_key:
            own = load_identity(folder / settings.certificate, folder / settings.private_key)
        elif settings.security != "none":
            own = own_identity(around.state_dir, settings.application_uri)
        # Servers answer this with BadCertificateUriInvalid, and no more.
        if own and (own.uri is None or settings.application_uri not in (None, own.uri)):
            fault = f"its URI is {own.uri}, not application_uri" if own.uri else "it names no application URI"
            raise InputError(f"{own.path}: {fault}: leave out links.{link}.application_uri, or use another certificate")
        if settings.user_certificate and settings.user_private_key:
            user = load_identity(folder / settings.user_certificate, folder / settings.user_private_key)
        pinned = load_certificate(folder / settings.server_certificate) if settings.server_certificate else None
        return cls(Trust(link, around, pinned), own, user, _password(link, settings, folder))


def _password(link: str, settings: OpcUaSettings, folder: Path) -> str | None:
    if settings.password_env is not None:
        if settings.password_env not in os.environ:
            raise InputError(
                f"links.{link}.password_env: the variable that it names is not set: set it to the password"
            )
        return os.environ[settings.password_env]
    if settings.password_file is None:
        return None
    try:
        data = (folder / settings.password_file).read_bytes()
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig").rstrip("\r\n")
    except (OSError, ValueError) as error:
        why = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
        raise InputError(f"links.{link}.password_file: cannot be read ({why}): check the name and the file") from None
