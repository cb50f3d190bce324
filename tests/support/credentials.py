"""Every kind of credential, and a server behind TLS that takes them all."""

import base64
import ssl
import time
import uuid

import bcrypt
import httpx
import jwt
import trustme

from tests.support.server import Server

SECRET = "a secret that is long enough for HS256 and even for HS512, at 64 bytes"
# It has each character that means something in a URL, a shell, YAML or the configuration of NATS.
AWKWARD_PASSWORD = """ 1/a#b@c:d%41?e,f"g$h\\n i'j[k]${l}&`m`é\\ """
KINDS = ("key", "jwt", "basic", "certificate")


def token(tenant="acme", *, secret=SECRET, algorithm="HS256", **changes):
    """A claim that is None is left out."""
    now = int(time.time())
    claims = {"client_id": tenant, "iss": "traforato", "aud": "traforato-api", "iat": now, "exp": now + 300}
    claims |= {"jti": str(uuid.uuid4())} | changes
    payload = httpx.Request("POST", "/", json={k: v for k, v in claims.items() if v is not None}).content
    return jwt.PyJWS().encode(payload, secret, algorithm)


def internal_token(worker_id, **changes):
    return token(None, **{"aud": "traforato-internal", "sub": worker_id, "iss": None} | changes)


def bearer(text):
    return {"Authorization": f"Bearer {text}"}


def basic(user, password):
    return {"Authorization": "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()}


def htpasswd_line(user, password):
    return f"{user}:{bcrypt.hashpw(password.encode()[:72], bcrypt.gensalt(4)).decode()}\n"


def fresh_tokens(tenant, **changes):
    """For httpx's `auth`."""

    def sign(request):
        request.headers.update(bearer(token(tenant, **changes)))
        return request

    return sign


class Guarded(Server):
    def __init__(self, directory, **settings):
        self.authority, self.passwords = trustme.CA(), directory / "htpasswd"
        self.authority.cert_pem.write_to_path(directory / "ca.pem")
        self.authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(directory / "tls.pem")
        self.passwords.touch()
        files = {"tls_cert": directory / "tls.pem", "tls_client_ca": directory / "ca.pem"}
        super().__init__(directory, jwt_secret=SECRET, htpasswd_file=self.passwords, **files | settings)

    def client(self, certificate=None, **options):
        made = super().client(verify=(tls := self.tls(certificate)), **options)
        made.tls = tls
        return made

    def tls(self, certificate=None):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.authority.configure_trust(context)
        if certificate:
            certificate.configure_cert(context)
        return context

    def add_user(self, user, password):
        with self.passwords.open("a") as file:
            file.write(htpasswd_line(user, password))

    def client_of(self, kind, tenant):
        if kind == "key":
            return self.client(headers=bearer(self.new_key(tenant)))
        if kind == "jwt":
            return self.client(auth=fresh_tokens(tenant))
        if kind == "basic":
            self.add_user(tenant, f"{tenant}'s password")
            return self.client(headers=basic(tenant, f"{tenant}'s password"))
        return self.client(self.authority.issue_cert("ignored.test", common_name=tenant))
