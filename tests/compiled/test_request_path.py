"""The other tests' mboxes run the compiled request path. These check that it really is in use."""

import ast
import shutil
import subprocess
import sys

from mpproxy import compiled
from tests.support.mbox import Mbox
from tests.support.skips import skip_unless_root

SUBCLASSES = """
import importlib, pkgutil
from mpproxy import compiled
compiled.use()
for package in "admin core daemon fleet gate http net peers proxy runtime state".split():
    path = importlib.import_module(f"mpproxy.{package}").__path__
    for module in pkgutil.walk_packages(path, f"mpproxy.{package}."):
        importlib.import_module(module.name)
modules = compiled.sources()
for name in modules:
    for base in vars(importlib.import_module(name)).values():
        if isinstance(base, type) and base.__module__ == name:
            for subclass in type.__subclasses__(base):
                print(subclass.__module__ in modules, subclass)
"""


def test_an_mbox_runs_it(origin):
    if not compiled.is_usable():
        skip_unless_root("the request path is not compiled")
    with Mbox(origin) as mbox:
        assert mbox.events("mbox ready")[0]["request_path"] == "compiled"
        assert mbox.get().status == 200


def test_no_interpreted_class_inherits_from_a_compiled_one():
    """It could be defined, and would fail only when it was first used."""
    lines = subprocess.check_output([sys.executable, "-c", SUBCLASSES], text=True).splitlines()
    assert lines
    assert [line for line in lines if not line.startswith("True")] == []


def test_an_edit_to_the_source_is_never_hidden_by_an_older_build(tmp_path):
    def is_used():
        code = "from mpproxy import compiled as c; c.use(); print(c.is_in_use())"
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path) == b"True\n"

    ignored = shutil.ignore_patterns("*.so", "*.o", "__pycache__", "lab")
    shutil.copytree(compiled.FOLDER.parent, tmp_path / "mpproxy", ignore=ignored)
    (tmp_path / "mpproxy/compiled" / compiled.DIGEST_FILE.name).write_text(compiled.source_digest())
    assert is_used()
    with (tmp_path / "mpproxy/gate/gate.py").open("a") as file:
        file.write("# An edit.\n")
    assert not is_used()


def test_each_except_clause_in_a_function_has_a_name_of_its_own():
    """mypyc gives a name the type that it has first, and raises TypeError for any other."""
    clashes = []
    for path in compiled.sources().values():
        for function in ast.walk(ast.parse(path.read_text())):
            if isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef):
                clauses = [n for n in ast.walk(function) if isinstance(n, ast.ExceptHandler)]
                kinds = {(clause.name, ast.dump(clause.type)) for clause in clauses if clause.name}
                if len(kinds) > len(dict(kinds)):
                    clashes.append((path.name, function.name))
    assert clashes == []


def test_nothing_waits_while_it_handles_an_exception():
    """mypyc keeps one current exception for all coroutines, so they would raise each other's."""
    waits = []
    for path in compiled.sources().values():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.AsyncWith):  # Its exit is awaited, but a timeout's never waits.
                is_timeout = ast.unparse(node.items[0]).startswith("asyncio.timeout")
                waits += [] if is_timeout else [(path.name, node.lineno)]
            elif isinstance(node, ast.Try):
                inner = (n for part in (*node.handlers, *node.finalbody) for n in ast.walk(part))
                waits += [(path.name, n.lineno) for n in inner if isinstance(n, ast.Await)]
    assert waits == []
