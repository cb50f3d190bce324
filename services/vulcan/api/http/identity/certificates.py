"""TLS, and the name in a client's certificate."""

import ssl
from collections.abc import Mapping
from typing import Any

from vulcan.server.settings import BadSetting, Settings


def server_context(settings: Settings) -> ssl.SSLContext | None:
    if not settings.tls_cert:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    # A ticket arrives just as the request is written, which loses the request in clients that read on another thread.
    context.num_tickets = 0
    failing = "VULCAN_TLS_CERT and VULCAN_TLS_KEY are not a certificate and its unencrypted key"
    try:
        # Without a password it would ask for one on the terminal.
        context.load_cert_chain(settings.tls_cert, settings.tls_key or None, password="")
        if settings.tls_client_ca:
            failing = "VULCAN_TLS_CLIENT_CA is not a certificate"
            context.load_verify_locations(settings.tls_client_ca)
            # Others come with a key or a password, and probes with nothing.
            context.verify_mode = ssl.CERT_OPTIONAL
    except OSError as error:
        raise BadSetting(f"{failing} in PEM: {error.strerror or error}") from error
    return context


def name_in(certificate: Mapping[str, Any]) -> str:
    """The common name, or else the first alternative name."""
    common = [value for part in certificate.get("subject", ()) for key, value in part if key == "commonName"]
    others = [value for key, value in certificate.get("subjectAltName", ()) if key in ("DNS", "email", "URI")]
    return str(next(iter(common[-1:] + others), ""))
