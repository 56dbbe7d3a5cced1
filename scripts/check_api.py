"""Fail if the working tree breaks the public API or the command line of a released commit.

    python -m scripts.check_api

griffe reads both trees, and each is flattened to the paths that users write. Those paths are what
is compared, so private modules and base classes may change freely. griffe's own comparison would
report a dropped private base, and look at an inherited method for only one of its classes.
"""

import io
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import griffe
from griffe import ParameterKind

RELEASES = ("b2e0584",)
PACKAGE = "femspde"
ROOT = Path(__file__).resolve().parents[1]

# Special methods that are a class's own business. The others, such as __add__, are API.
_PLUMBING = {
    *("__post_init__", "__init_subclass__", "__getattr__", "__setattr__", "__repr__"),
    *("__reduce__", "__getstate__", "__setstate__"),
}
_POSITIONAL = (ParameterKind.positional_only, ParameterKind.positional_or_keyword)
_STARS: dict[object, str] = {
    ParameterKind.var_positional: "*args",
    ParameterKind.var_keyword: "**kwargs",
}

# Catches the parser as the public `main` uses it, so that it too may live anywhere.
_LIST_COMMAND_LINE = """
import argparse, importlib, sys

def show(parser, words):
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                print(words, name)
                show(command, f"{words} {name}")
            continue
        for flag in action.option_strings or [f"<argument {positionals.index(action) + 1}>"]:
            print(words, flag)
            for choice in action.choices or ():
                print(words, flag, choice)

_, tree, package = sys.argv
sys.path.insert(0, tree)
argparse.ArgumentParser.parse_known_args = lambda parser, *_: sys.exit(show(parser, package))
importlib.import_module(f"{package}.cli").main([])
"""


class Argument(NamedTuple):
    """One argument of a callable. `default` is source text, or None if there is none."""

    position: int
    kind: ParameterKind | None
    default: str | None


class Entry(NamedTuple):
    """What stands at a public path: its kind and, for a callable, its arguments by name."""

    kind: str
    arguments: dict[str, Argument]


def _target(member: griffe.Object | griffe.Alias) -> griffe.Object | None:
    """The object behind any aliases, or None if they lead nowhere."""
    try:
        return member.final_target if isinstance(member, griffe.Alias) else member
    except (griffe.AliasResolutionError, griffe.CyclicAliasError):
        return None


def _named(expression: str | griffe.Expr | None, scope: griffe.Object) -> griffe.Object | None:
    """The object of the package that an expression names, if it is only a name."""
    if not isinstance(expression, griffe.ExprName | griffe.ExprAttribute):
        return None
    try:
        return _target(scope.modules_collection[expression.canonical_path])
    except (KeyError, griffe.AliasResolutionError):
        return None


def _default(expression: str | griffe.Expr | None, scope: griffe.Object) -> str | None:
    """A default's text. A constant counts by its value, not by its name."""
    constant = _named(expression, scope)
    if isinstance(constant, griffe.Attribute) and constant.value is not None:
        return _default(constant.value, constant)
    return None if expression is None else str(expression)


def _callable(function: griffe.Function) -> Entry:
    parameters = list(function.parameters)
    if isinstance(function.parent, griffe.Class) and "staticmethod" not in function.labels:
        parameters = parameters[1:]
    arguments = {}
    for position, parameter in enumerate(parameters):
        name = _STARS.get(parameter.kind, parameter.name)
        arguments[name] = Argument(position, parameter.kind, _default(parameter.default, function))
    on_class = function.labels & {"classmethod", "staticmethod"}
    return Entry("class method" if on_class else "function", arguments)


def _members(path: str, kind: griffe.Class) -> Iterator[tuple[str, Entry]]:
    for name, member in kind.all_members.items():
        special = name.endswith("__") and name not in _PLUMBING and member.is_function
        if special or not name.startswith("_"):
            yield from _entries(f"{path}.{name}", _target(member))


def _entries(path: str, found: griffe.Object | None) -> Iterator[tuple[str, Entry]]:
    if isinstance(found, griffe.Function):
        yield path, _callable(found)
    elif isinstance(found, griffe.Class):
        yield path, Entry("class", {})
        yield f"{path}.__init__", Entry("function", {})  # unless its members have another
        yield from _members(path, found)
    elif isinstance(found, griffe.Attribute):
        yield path, Entry("attribute", {})
        made_by = found.value.function if isinstance(found.value, griffe.ExprCall) else None
        kind = _named(made_by, found)
        if isinstance(kind, griffe.Class) and isinstance(found.parent, griffe.Module):
            members = _members(path, kind)  # of an exported instance, such as `limits`
            yield from (pair for pair in members if not pair[0].endswith(".__init__"))


def _module_entries(module: griffe.Module) -> Iterator[tuple[str, Entry]]:
    yield module.path, Entry("module", {})
    for name in map(str, module.exports or ()):
        if name in module.members:
            yield from _entries(f"{module.path}.{name}", _target(module.members[name]))
    for name, member in module.members.items():
        if isinstance(member, griffe.Module) and not name.startswith("_"):
            yield from _module_entries(member)


def public_api(tree: Path, package: str) -> dict[str, Entry]:
    """Every public module, every name in its `__all__`, and every public member of those."""
    module = griffe.load(package, search_paths=[tree], try_relative_path=False)
    assert isinstance(module, griffe.Module)
    return dict(_module_entries(module))


def _argument_breaks(old: dict[str, Argument], new: dict[str, Argument]) -> Iterator[str]:
    for name, before in old.items():
        after = new.get(name)
        if after is None:
            yield f"{name} was removed or renamed"
            continue
        if after.kind not in (before.kind, ParameterKind.positional_or_keyword):
            yield f"{name} changed its kind, to {after.kind and after.kind.value}"
        elif before.kind in _POSITIONAL and after.position != before.position:
            yield f"{name} moved from position {before.position + 1} to {after.position + 1}"
        if before.default is not None and after.default is None:
            yield f"{name} is now required"
        elif before.default not in (None, after.default):
            yield f"{name} changed its default from {before.default} to {after.default}"
    for name, after in new.items():
        if name not in old and after.default is None:
            yield f"{name} is new and required"


def api_breaks(old: dict[str, Entry], new: dict[str, Entry]) -> Iterator[str]:
    """One line for each way in which code written for `old` may fail on `new`."""
    for path, before in old.items():
        owner = path.rpartition(".")[0]
        if path not in new:
            if owner in new:  # what went with its owner needs no line of its own
                yield f"{path} was removed"
        elif new[path].kind != before.kind:
            yield f"{path} changed from {before.kind} to {new[path].kind}"
        else:
            for change in _argument_breaks(before.arguments, new[path].arguments):
                yield f"{path}: the argument {change}"


def command_line(tree: Path, package: str) -> set[str]:
    """Each subcommand, flag and choice, as the words that a user types."""
    command = [sys.executable, "-c", _LIST_COMMAND_LINE, str(tree), package]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode or not done.stdout:
        raise SystemExit(f"Cannot load the command line in {tree}:\n{done.stderr}")
    return set(done.stdout.splitlines())


def unpack(commit: str, folder: Path) -> None:
    """Copy the package as it was at a commit, leaving the repository untouched."""
    command = ["git", "archive", "--format=zip", commit, PACKAGE]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        raise SystemExit(
            f"The released commit {commit} is not in this clone ({done.stderr.decode().strip()}). "
            "If the clone is shallow, run: git fetch --unshallow"
        )
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)


def breaks(old: Path, new: Path, package: str) -> list[str]:
    """All breaks between two folders that each hold the package."""
    found = list(api_breaks(public_api(old, package), public_api(new, package)))
    gone = command_line(old, package) - command_line(new, package)
    return found + [f"'{words}' is gone from the command line" for words in sorted(gone)]


def main() -> int:
    failed = False
    for commit in RELEASES:
        with tempfile.TemporaryDirectory() as folder:
            unpack(commit, Path(folder))
            found = breaks(Path(folder), ROOT, PACKAGE)
        for line in found or ["no breaks"]:
            print(f"since {commit}: {line}")
        failed |= bool(found)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
