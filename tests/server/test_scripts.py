"""What a cluster and an ACL ask of every command that the store can send, on any branch."""

import importlib
import pkgutil
import re
from pathlib import Path

import epipool_server.store
from epipool_server.store.redis.calls import Script
from tests.server.helpers import documented_acl

MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(epipool_server.store.__path__, "epipool_server.store.")
] + [epipool_server.store]
SCRIPTS = {
    f"{module.__name__}.{name}": value.source
    for module in MODULES
    for name, value in vars(module).items()
    if isinstance(value, Script)
}
SOURCE = "".join(p.read_text() for p in Path(epipool_server.__file__).parent.rglob("*.py"))
# Their first argument is their only key.
ONE_KEY = r"(?:H[A-Z]+|EXPIRE)', KEYS\[[^]]+\][,)]"
ANY_KEYS = r"(?:EXISTS|UNLINK)'(?:, KEYS\[[^]]+\])+\)"


def test_every_script_is_found():
    assert len(SCRIPTS) == len(re.findall(r"\bScript\(", SOURCE)) > 10


def test_no_script_touches_a_key_that_it_did_not_declare():
    for name, source in SCRIPTS.items():
        calls = re.findall(r"redis\.(?!sha1hex)", source)
        declared = re.findall(rf"redis\.call\('(?:{ONE_KEY}|{ANY_KEYS})", source)
        assert len(declared) == len(calls) > 0, name


def test_no_script_uses_a_key_that_it_may_have_deleted():
    for name, source in SCRIPTS.items():
        for removal in re.finditer(r"'(?:HDEL|UNLINK|EXPIRE)', (KEYS\[[^]]+\])", source):
            assert removal[1] not in source[removal.end() :], name


def test_the_documented_acl_allows_every_command_on_a_key():
    sent = set(re.findall(r"""(?:redis\.call|\bcommand|\.read)\(\s*["']([A-Z]+)["']""", SOURCE))
    assert len(sent) > 10
    assert {f"+{name.lower()}" for name in sent} <= set(documented_acl())
