"""Which of a host's /etc a machine gets."""

from vulcan.executor.node import etc


def test_only_listed_files_that_anyone_may_read_are_copied(directory):
    host = directory / "host"
    modes = {
        "services": 0o644,
        "protocols": 0o640,
        "pip.conf": 0o644,
        "java-17/security/java.security": 0o644,
        "java-17/net.properties": 0o644,
        "maven/settings.xml": 0o644,
        "fonts/conf.d/closed/a.conf": 0o644,
        "ssl/openssl.cnf": 0o644,
    }
    for name, mode in modes.items():
        (host / name).parent.mkdir(parents=True, exist_ok=True)
        (host / name).write_text("the host's")
        (host / name).chmod(mode)
    (host / "fonts/conf.d/closed").chmod(0o750)
    (host / "fonts/conf.d/link.conf").symlink_to(host / "pip.conf")

    machine = directory / "machine"
    etc.build(machine, host)

    files = [path for path in machine.rglob("*") if path.is_file() and not path.is_symlink()]
    copied = {str(path.relative_to(machine)) for path in files if path.read_text() == "the host's"}
    assert copied == {"services", "java-17/security/java.security"}
    assert (machine / "fonts/conf.d/link.conf").is_symlink()
