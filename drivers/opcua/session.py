"""One session with one server: opening it, the requests, and ending it."""

import asyncio
import logging
import warnings
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.client.ua_client import UaClientState
from asyncua.crypto import security_policies
from cryptography import x509

from drivers.opcua.certificates import expiry_notice
from drivers.opcua.credentials import Credentials
from drivers.opcua.settings import OpcUaSettings
from drivers.opcua.tag import NodeAddress
from drivers.sockets import LinkDownError, abort, explain

# asyncua logs faults that are reported here, and whole requests, with their passwords, when it is verbose.
logging.getLogger("asyncua").setLevel(logging.CRITICAL)

_NAMESPACES, _STATE, _SERVICE_LEVEL, _MOST_READ, _MOST_WRITTEN = 2255, 2259, 2267, 11705, 11707
_LOG_IN = ("BadUserAccessDenied", "BadIdentityTokenInvalid", "BadIdentityTokenRejected", "BadUserSignatureInvalid")

T = TypeVar("T")


class LogInError(LinkDownError):
    """Trying again at once could lock the account."""


def value_of(node: ua.NodeId, attribute: ua.AttributeIds = ua.AttributeIds.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=attribute)


_HEALTH = [value_of(ua.NodeId(number)) for number in (_STATE, _SERVICE_LEVEL)]


def allows_writing(access_level: int) -> bool:
    return bool(access_level & 0b10)


def plain(result: ua.DataValue) -> Any:
    """The value, or None unless it is good."""
    return result.Value.Value if result.Value and (not result.StatusCode or result.StatusCode.is_good()) else None


class Session:
    def __init__(self, url: str, settings: OpcUaSettings, credentials: Credentials) -> None:
        self.url, self._settings, self._credentials = url, settings, credentials
        self.namespaces: list[str] = []
        self.notice: str | None = None
        self._most = {"read": settings.max_nodes, "write": settings.max_nodes}
        with_port = url if (parts := urlsplit(url)).port else parts._replace(netloc=f"{parts.netloc}:4840").geturl()
        # asyncua's watchdog keeps the session alive between slow scans, and drops a server that stalls for as long.
        self.client = Client(with_port, timeout=settings.timeout, watchdog_intervall=settings.session_timeout / 3)
        self.client.session_timeout = int(1000 * settings.session_timeout)
        self.client.name = self.client.description = "Millpilot"
        self.client.application_uri = (credentials.own and credentials.own.uri) or "urn:millpilot"
        self._stage = "connecting"

    @property
    def alive(self) -> bool:
        return self.client.state is UaClientState.CONNECTED

    async def open(self) -> None:
        """Raises LinkDownError. The session must be closed either way."""
        try:
            await self._secure()
            await self.client.connect()
            self._stage = "connected"
            await self.survey()
        except Exception as error:
            if isinstance(error, ua.UaStatusCodeError) and _name(error) in _LOG_IN:
                raise LogInError(self._log_in_advice(_name(error))) from None
            raise LinkDownError(self.explain(error)) from None

    async def close(self, *, at_once: bool = False) -> None:
        """Tell the server, since small ones allow few sessions; or ``at_once``, so that nothing sent arrives late."""
        transport = self.client.uaclient.protocol and self.client.uaclient.protocol.transport
        if at_once:
            abort(transport)
            await asyncio.sleep(0)
        try:
            with suppress(Exception):
                await self.client.disconnect()
        finally:
            if transport and not transport.is_closing():
                abort(transport)

    def node(self, address: NodeAddress) -> ua.NodeId | None:
        """None if the server has no such namespace."""
        namespace = address.namespace
        if isinstance(namespace, str):
            if namespace not in self.namespaces:
                return None
            namespace = self.namespaces.index(namespace)
        return ua.NodeId(address.identifier, namespace)

    async def read(self, wanted: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """Each result has its own status. asyncua's ``read_values`` would drop it."""

        def request(part: Sequence[ua.ReadValueId]) -> Any:
            parameters = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Source, NodesToRead=list(part))
            return self.client.uaclient.read(parameters)

        return await self.in_chunks("read", request, wanted)

    async def write(self, values: Sequence[tuple[ua.NodeId, ua.Variant]]) -> list[ua.StatusCode]:
        # Some servers refuse a write that carries a status or a time stamp.
        wanted = [
            ua.WriteValue(NodeId=node, AttributeId=ua.AttributeIds.Value, Value=ua.DataValue(variant, StatusCode=None))
            for node, variant in values
        ]
        return await self.in_chunks(
            "write", lambda part: self.client.uaclient.write(ua.WriteParameters(NodesToWrite=list(part))), wanted
        )

    async def in_chunks(
        self, service: str, request: Callable[[Sequence[Any]], Awaitable[list[T]]], items: Sequence[Any]
    ) -> list[T]:
        results: list[T] = []
        while part := items[len(results) : len(results) + self._most.setdefault(service, self._most["read"])]:
            try:
                answers = await request(part)
            except ua.UaStatusCodeError as error:
                if _name(error) != "BadTooManyOperations" or len(part) == 1:
                    raise
                self._most[service] = len(part) // 2  # a limit that the server did not state; nothing was done
                continue
            if len(answers or ()) != len(part):
                raise LinkDownError(f"{self.url} sent a reply that does not match the request")
            results += answers
        return results

    def explain(self, error: Exception) -> str:
        own = self._credentials.own
        if isinstance(error, LinkDownError):
            return str(error)
        name = _name(error) if isinstance(error, ua.UaStatusCodeError) else ""
        # Many servers just hang up on a certificate that they do not trust.
        shut_out = not name and not isinstance(error, ConnectionRefusedError)
        if own and self._stage == "securing" and (shut_out or "Certificate" in name or "Security" in name):
            what = name or "it ended the handshake"
            return f"{self.url} does not accept Millpilot's certificate ({what}): have it trust {own.path}"
        if name == "BadTooManySessions":
            return f"{self.url} has no session to spare: close another client, or wait for old sessions to time out"
        if isinstance(error, OSError) and (error.errno or not isinstance(error, ConnectionError)):
            return explain(error, self.url, self._settings.timeout)
        if self._stage == "connecting" and not name:
            return f"{self.url} does not answer as an OPC UA server does: check the port"
        return f"{self.url} answered {name}" if name else f"the connection to {self.url} was lost"

    async def _secure(self) -> None:
        client, credentials, security = self.client, self._credentials, self._settings.security
        policy = getattr(security_policies, "SecurityPolicy" + security.replace("_", "").replace("none", "None"))
        mode = ua.MessageSecurityMode.None_ if security == "none" else ua.MessageSecurityMode.SignAndEncrypt
        endpoints = await client.connect_and_get_server_endpoints()
        endpoint = next((e for e in endpoints if (e.SecurityPolicyUri, e.SecurityMode) == (policy.URI, mode)), None)
        if endpoint is None:
            usable = (e for e in endpoints if e.SecurityMode != ua.MessageSecurityMode.Sign)
            offered = dict.fromkeys(str(e.SecurityPolicyUri).rpartition("#")[2].replace("None", "none") for e in usable)
            raise LinkDownError(
                f"{self.url} does not offer security {security}; it offers {', '.join(offered) or 'none that encrypts'}"
            )
        if credentials.own and security != "none":
            chain = endpoint.ServerCertificate or b""
            with warnings.catch_warnings(action="ignore"):  # such as for a serial number that is not positive
                certificate = x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4], "big")])
            await asyncio.to_thread(credentials.trust.check, certificate, self.url)
            self.notice = expiry_notice(certificate, f"the certificate of {self.url}")
            client.security_policy = policy(certificate, credentials.own.certificate, credentials.own.key, mode)
            client.uaclient.set_security(client.security_policy)
            self._stage = "securing"
        if credentials.user:
            client.user_certificate, client.user_private_key = credentials.user.certificate, credentials.user.key
        elif self._settings.username is not None:
            client.set_user(self._settings.username)
            client.set_password(credentials.password or "")

    async def survey(self) -> None:
        """Namespace indexes move when a server restarts, so they are looked up on every connection."""
        results = await self.read_in_service([value_of(ua.NodeId(n)) for n in (_NAMESPACES, _MOST_READ, _MOST_WRITTEN)])
        namespaces, most_read, most_written = map(plain, results)
        self.namespaces = list(namespaces or ())
        for service, most in (("read", most_read), ("write", most_written)):
            self._most[service] = min(self._most[service], most or self._most[service])

    async def read_in_service(self, wanted: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """Also asks whether the server's values can be believed, so there is a request even if nothing is wanted."""
        state, level, *results = await self.read([*_HEALTH, *wanted])
        # OPC 10000-4: a redundant server at service level 0 or 1 has no data to give.
        if plain(state) or (len(self._settings.url) > 1 and plain(level) in (0, 1)):
            raise LinkDownError(f"{self.url} says that it is not in service")
        return results

    def _log_in_advice(self, name: str) -> str:
        if self._credentials.user:
            return f"{self.url} refused the user's certificate ({name}): have it trust {self._credentials.user.path}"
        if self._settings.username is None:
            return f"{self.url} needs a log-in ({name}): give a username, or a user_certificate"
        return f"{self.url} refused the user name or password ({name}): check both"


def _name(error: ua.UaStatusCodeError) -> str:
    return str(ua.StatusCode(error.code).name)
