"""Millpilot's own certificate, and its decision whether to trust a server's."""

import os
import re
import socket
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from drivers.link import Surroundings
from drivers.problems import InputError, as_word
from drivers.sockets import LinkDownError
from drivers.system import give_to_owner_of, make_folder

_LIFE = timedelta(days=5 * 365)
_WARNING = timedelta(days=60)
_MOST_REJECTED = 20


@dataclass(frozen=True, repr=False)
class Identity:
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    path: Path

    @property
    def uri(self) -> str | None:
        with suppress(x509.ExtensionNotFound):
            names = self.certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)
        return None


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def expiry_notice(certificate: x509.Certificate, whose: str) -> str | None:
    end = certificate.not_valid_after_utc
    if (left := end - datetime.now(UTC)) > _WARNING:
        return None
    return f"{whose} {'expires' if left.total_seconds() > 0 else 'expired'} on {end:%Y-%m-%d}: renew it"


def load_certificate(path: Path) -> x509.Certificate:
    try:
        data = path.read_bytes()
        return x509.load_pem_x509_certificate(data) if b"-----BEGIN" in data else x509.load_der_x509_certificate(data)
    except (OSError, ValueError) as error:
        why = error.strerror if isinstance(error, OSError) else "it is not a PEM or DER certificate"
        raise InputError(f"{path}: cannot be used ({why}): check the name and the file") from None


def load_identity(certificate_path: Path, key_path: Path) -> Identity:
    certificate = load_certificate(certificate_path)
    try:
        data = key_path.read_bytes()
        load = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
        key = load(data, None)
    except (OSError, ValueError, TypeError) as error:
        why = error.strerror if isinstance(error, OSError) else "it is not a PEM or DER key without a pass phrase"
        raise InputError(f"{key_path}: cannot be used ({why}): check the name and the file") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{key_path}: this is not the RSA key of {certificate_path}: name the one that is")
    return Identity(certificate, key, certificate_path)


def own_identity(state_dir: Path, uri: str | None) -> Identity:
    """Made once and never replaced, since every server that trusts it would have to be told again."""
    folder = state_dir / "pki" / "own"
    try:
        if not folder.exists():
            draft = folder.with_name(f"own-{uuid.uuid4().hex}")
            make_folder(draft)
            make_identity(
                draft / "millpilot.der", draft / "millpilot.key", uri or f"urn:{socket.gethostname()}:millpilot"
            )
            for path in draft.iterdir():
                give_to_owner_of(path, draft)
            with suppress(OSError):  # another command got there first
                draft.rename(folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}): check state_dir") from None
    return load_identity(folder / "millpilot.der", folder / "millpilot.key")


def make_identity(certificate_path: Path, key_path: Path, uri: str, life: timedelta = _LIFE) -> None:
    """A self-signed application instance certificate, as in OPC 10000-6, section 6.2.2."""
    key, now = rsa.generate_private_key(65537, 2048), datetime.now(UTC)
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, "Millpilot"),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Millpilot"),
        ]
    )
    host = socket.gethostname().encode("idna").decode()
    usage = x509.KeyUsage(True, True, True, True, False, True, False, False, False)  # sign, encrypt, and sign itself
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(min(now, now + life) - timedelta(days=1))  # the server's clock may be behind
        .not_valid_after(now + life)
        .add_extension(x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri), x509.DNSName(host)]), False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False)
        .add_extension(x509.BasicConstraints(False, None), True)
        .add_extension(usage, True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]), False)
        .sign(key, hashes.SHA256())
    )
    with os.fdopen(os.open(key_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(
            key.private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
        )
    certificate_path.write_bytes(der(certificate))


class Trust:
    """One link's trusted servers. The folder is read at every connection, so trusting one needs no restart."""

    def __init__(self, link: str, around: Surroundings, pinned: x509.Certificate | None = None) -> None:
        self._link, self._site, self._pinned = link, around.site, pinned
        self._trusted, self._rejected = (around.state_dir / "pki" / kind / link for kind in ("trusted", "rejected"))

    def check(self, certificate: x509.Certificate, url: str) -> None:
        """Raises LinkDownError, with the way to trust it."""
        print_ = fingerprint(certificate)
        if self._pinned is not None and certificate != self._pinned:
            raise LinkDownError(
                f"{url} has a certificate with SHA-256 fingerprint {print_}, which is not the pinned one: "
                "if the server's was renewed, replace the file that server_certificate names"
            )
        if self._pinned is None and not any(_vouches(own, certificate) for own in self._certificates()):
            with suppress(OSError):
                make_folder(self._rejected)
                for old in sorted(self._rejected.iterdir(), key=lambda path: path.stat().st_mtime)[:-_MOST_REJECTED]:
                    old.unlink()
                if not (path := self._rejected / f"{print_}.der").exists():
                    path.write_bytes(der(certificate))
            command = f"millpilot trust {as_word(self._site)} {as_word(self._link)} {print_}"
            raise LinkDownError(
                f"the certificate of {url} is not trusted. If its SHA-256 fingerprint, {print_} "
                f"(SHA-1 {certificate.fingerprint(hashes.SHA1()).hex()}), is the server's own, run: {command}"
            )
        if not certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc:
            span = f"{certificate.not_valid_before_utc:%Y-%m-%d} to {certificate.not_valid_after_utc:%Y-%m-%d}"
            raise LinkDownError(f"the certificate of {url} is valid only from {span}: renew it, or set this PC's date")

    def accept(self, wanted: str) -> x509.Certificate:
        """Trust the certificate with this fingerprint, which the server must have offered."""
        print_ = re.sub(r"[: ]", "", wanted).lower()
        if not re.fullmatch(r"[0-9a-f]{64}", print_):
            raise InputError(f"{wanted!r} is not a SHA-256 fingerprint: give all 64 hexadecimal digits")
        offered, kept = self._rejected / f"{print_}.der", self._trusted / f"{print_}.der"
        try:
            if offered.exists():
                make_folder(self._trusted)
                offered.replace(kept)
        except OSError as error:
            raise InputError(f"{kept}: cannot be written ({error.strerror}): run this as Millpilot's user") from None
        if not kept.exists():
            raise InputError(f"link {self._link} has been offered no such certificate: run `check --connect` first")
        return load_certificate(kept)

    def _certificates(self) -> Iterator[x509.Certificate]:
        for path in self._trusted.glob("*"):
            with suppress(InputError):
                yield load_certificate(path)


def _vouches(trusted: x509.Certificate, certificate: x509.Certificate) -> bool:
    """Either the certificate itself is trusted, or the authority that signed it."""
    if trusted == certificate:
        return True
    try:
        certificate.verify_directly_issued_by(trusted)
        return trusted.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False
