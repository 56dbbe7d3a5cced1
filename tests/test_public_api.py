"""What users read and what their type checkers see."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import femspde as fs
from femspde import estimator


def public_callables():
    for module in (fs, fs.spectral, fs.plot, estimator):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isfunction(item) or inspect.isclass(item):
                yield f"{module.__name__}.{name}", item
            if inspect.isclass(item):
                for member, method in inspect.getmembers(item, inspect.isroutine):
                    own = (getattr(method, "__module__", None) or "").startswith("femspde")
                    if own and not member.startswith("_") and callable(method):
                        yield f"{module.__name__}.{name}.{member}", method


def lacks(item):
    """The arguments that a docstring does not name, and "Returns" if it names no result."""
    text = inspect.getdoc(item) or ""
    if inspect.isclass(item) and (issubclass(item, Exception) or item is fs.Posterior):
        return [] if text else ["a docstring"]
    signature = inspect.signature(item)
    missing = [
        name
        for name in signature.parameters
        if name != "self" and not re.search(rf"(?m)^\s+\**{name}:|`{name}`", text)
    ]
    returns = not inspect.isclass(item) and signature.return_annotation not in (None, "None")
    return missing + ["Returns"] * (returns and "Returns:" not in text)


def test_public_callables_document_their_arguments_and_results():
    found = {name: lacks(item) for name, item in public_callables()}
    assert len(found) > 200
    assert {name: missing for name, missing in found.items() if missing} == {}


def test_every_class_says_what_it_is():
    silent = [
        f"{path.name}: {node.name}"
        for path in Path(fs.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert silent == []


def test_a_type_checker_knows_a_fields_parameters_and_sees_typos(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    program = tmp_path / "program.py"
    program.write_text(
        "import femspde as fs\n"
        "def use(field: fs.Matern) -> None:\n"
        "    print(field.range, field.sigma, field.nu)\n"
        "    field.varience()\n"
    )
    monkeypatch.chdir(Path(fs.__file__).parents[1])
    report = api.run([str(program)])[0]
    assert re.findall(r"program.py:(\d+): error", report) == ["4"]
    assert 'no attribute "varience"' in report
