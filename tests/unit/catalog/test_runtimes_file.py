"""Reading VULCAN_RUNTIMES_FILE."""

import pytest

from vulcan import catalog
from vulcan.catalog.plans import Inputs
from vulcan.catalog.runtimes import RUNTIMES
from vulcan.server.settings import BadSetting, Settings

RUBY = '[ruby]\nextensions = [".rb"]\nrun = ["ruby", "{entry}"]\ntest = "exit 42"\n'


@pytest.fixture
def load(directory):
    before = dict(RUNTIMES)

    def load(text):
        path = directory / "runtimes.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        Settings.load({"VULCAN_RUNTIMES_FILE": str(path)})

    yield load
    RUNTIMES.clear()
    RUNTIMES.update(before)


def test_a_file_from_windows_may_be_loaded_twice(load):
    for _ in range(2):
        load("\ufeff" + RUBY.replace("\n", "\r\n"))
    plan = catalog.runtime("ruby").plan(Inputs(cpus=1, mem_mb=64, entry="-e{product}.rb", args=("{entry}",)))
    assert plan.run.argv == ("ruby", "./-e{product}.rb", "{entry}")
    assert catalog.entry_file("ruby") == "main.rb"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[ruby", "not TOML"),
        (RUBY.encode("utf-16"), "not UTF-8"),
        (RUBY.replace("run =", "runs ="), r"\[ruby\]: .*unknown field `runs`.*extensions, run"),
        (RUBY.replace('test = "exit 42"', ""), "missing required field `test`"),
        (RUBY.replace('["ruby", "{entry}"]', '"ruby {entry}"'), "Expected `array`"),
        (RUBY.replace("[ruby]", "[python]"), "'python' belongs to the runtime python"),
        (RUBY.replace(".rb", ".py"), "'.py' belongs to the runtime python"),
        (RUBY.replace("[ruby]", '["Ru by"]'), "a name is"),
        (RUBY + 'build = ["rubyc"]', "must make the file"),
        (RUBY.replace("{entry}", "{product}"), "there is no `build`"),
        (RUBY + 'mounts = ["/etc"]', "mounts"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(load, text, cause):
    with pytest.raises(BadSetting, match=f"VULCAN_RUNTIMES_FILE=.*{cause}"):
        load(text)
    assert "ruby" not in RUNTIMES
