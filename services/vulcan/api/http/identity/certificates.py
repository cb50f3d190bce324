"""The server's TLS, and the name in a client's certificate."""

import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from vulcan.server.settings import BadSetting, Settings


def server_context(settings: Settings) -> ssl.SSLContext | None:
    """Return the TLS context to listen with, or None if the server has no certificate."""
    if not settings.tls_cert:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    # A ticket arrives just as the request is written, which loses the request in clients that read on another thread.
    context.num_tickets = 0
    with _as_bad_setting("VULCAN_TLS_CERT and VULCAN_TLS_KEY are not a certificate and its unencrypted key"):
        # Without a password, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(settings.tls_cert, settings.tls_key or None, password="")
    if settings.tls_client_ca:
        with _as_bad_setting("VULCAN_TLS_CLIENT_CA is not a certificate"):
            context.load_verify_locations(settings.tls_client_ca)
        # Other clients come with a key or a password, and probes come with nothing.
        context.verify_mode = ssl.CERT_OPTIONAL
    return context


def name_in(certificate: Mapping[str, Any]) -> str:
    """Return a certificate's last common name, or else its first alternative name, or else ""."""
    common_names = [value for part in certificate.get("subject", ()) for kind, value in part if kind == "commonName"]
    if common_names:
        return str(common_names[-1])
    for kind, value in certificate.get("subjectAltName", ()):
        if kind in ("DNS", "email", "URI"):
            return str(value)
    return ""


@contextmanager
def _as_bad_setting(problem: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadSetting(f"{problem} in PEM: {error.strerror or error}") from error
