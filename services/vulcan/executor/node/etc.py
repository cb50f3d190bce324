"""The /etc of a machine: a few generated files, and the harmless part of the host's that libraries expect.

A file of the host's is copied only if it is on the list below and anyone on the host may read it. Nothing is listed
that could hold a secret, a proxy's address or a package manager's settings. That is why, for example, Java's
net.properties and Maven's settings.xml are left out.
"""

import os
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path

from vulcan.guest import layout

# A directory stands for all that is in it.
_ALLOWED = """
    ld.so.cache os-release debian_version shells inputrc locale.alias terminfo papersize
    services protocols rpc ethertypes mime.types magic magic.mime
    fonts/fonts.conf fonts/conf.d fonts/conf.avail matplotlibrc ImageMagick-*/*.xml ghostscript groff texmf
    xml sgml manpath.config vim/vimrc gprofng.rc chromium.d/README
    ssl/certs/ca-certificates.crt pki/ca-trust/extracted pki/tls/cert.pem pki/tls/certs/ca-bundle.crt ssl/certs/java
    crypto-policies/back-ends
    java*/jvm*.cfg java*/logging.properties java*/sound.properties java*/swing.properties java*/psfont*
    java*/accessibility.properties java*/jaxp.properties java*/jfr java*/security/java.security java*/security/*.policy
    java*/security/policy java*/security/blocked.certs java*/security/nss.cfg java*/security/public_suffix_list.dat
    maven/m2.conf maven/logging R/Renviron R/ldpaths R/Makeconf php/*/mods-available php/*/cli/conf.d
""".split()  # noqa: SIM905

_GENERATED = {
    "passwd": (
        "root:x:0:0::/:/bin/sh\n"
        f"sandbox:x:{layout.USER_ID}:{layout.USER_ID}::{layout.WORKSPACE}:/bin/bash\n"
        "nobody:x:65534:65534::/:/bin/false\n"
    ),
    "group": f"root:x:0:\nsandbox:x:{layout.USER_ID}:\nnogroup:x:65534:\n",
    "hostname": f"{layout.HOSTNAME}\n",
    "hosts": f"127.0.0.1 localhost {layout.HOSTNAME}\n::1 localhost\n",
    "nsswitch.conf": "".join(f"{table}: files\n" for table in ("passwd", "group", "hosts", "services", "protocols")),
    "resolv.conf": "",
    "timezone": "Etc/UTC\n",
    # `openssl req` fails without a configuration, and the host's may hold a password.
    "ssl/openssl.cnf": (
        "[req]\ndistinguished_name = subject\nx509_extensions = v3_ca\n[subject]\ncommonName = Common Name\n"
        "[v3_ca]\nsubjectKeyIdentifier = hash\nbasicConstraints = critical,CA:true\n"
    ),
}
_LINKS = {"localtime": "/usr/share/zoneinfo/Etc/UTC", "mtab": "/proc/self/mounts"}


def build(target: Path, host: Path = Path("/etc")) -> None:
    """Fill a machine's /etc, which is at `target`."""
    for name, text in _GENERATED.items():
        place = _place(target / name)
        place.write_text(text)
        place.chmod(0o444)
    for name, destination in _LINKS.items():
        _place(target / name).symlink_to(destination)
    for pattern in _ALLOWED:
        for match in host.glob(pattern):
            for source in _public_files(match):
                _copy(source, _place(target / source.relative_to(host)))


def _public_files(path: Path) -> Iterator[Path]:
    """Yield the files and links at or below a path that anyone may read. Links are not followed."""
    mode = path.lstat().st_mode
    if not mode & stat.S_IROTH:
        return
    if stat.S_ISDIR(mode):
        for entry in path.iterdir():
            yield from _public_files(entry)
    elif stat.S_ISREG(mode) or stat.S_ISLNK(mode):
        yield path


def _copy(source: Path, place: Path) -> None:
    if source.is_symlink():
        # In a machine it leads only to what the machine has anyway.
        place.symlink_to(os.readlink(source))
    else:
        shutil.copyfile(source, place)
        place.chmod(0o444)


def _place(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
