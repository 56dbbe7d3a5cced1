"""scripts/check_api.py, on a small made-up package."""

import pytest

from scripts import check_api

RELEASED = {
    "__init__.py": """
from toy import tools
from toy._shapes import Circle, Options, Square, area, limits
__version__ = "1.0"
__all__ = ["Circle", "Options", "Square", "area", "limits", "tools"]
""",
    "tools.py": """
__all__ = ["draw"]
def draw(shape, *, ax=None, **style): ...
def helper(): ...
""",
    "_shapes.py": """
from dataclasses import dataclass
_UNIT = 1.0
def area(shape, scale=_UNIT, exact=True, *, digits=3): ...
class _Base:
    def move(self, dx, dy=0): ...
    @property
    def centre(self): ...
    def _check(self): ...
class Circle(_Base):
    def __init__(self, radius):
        self.radius = radius
    def __add__(self, other): ...
    @classmethod
    def unit(cls): ...
class Square(_Base):
    pass
@dataclass
class Options:
    width: int = 1
    height: int = 2
class _Limits:
    corners = 100
limits = _Limits()
""",
    "cli.py": """
import argparse
__all__ = ["main"]
def main(arguments=None):
    parser = argparse.ArgumentParser()
    commands = parser.add_subparsers()
    commands.add_parser("doctor")
    draw = commands.add_parser("draw")
    draw.add_argument("source")
    draw.add_argument("-o", "--output")
    draw.add_argument("--kind", choices=["fill", "line"])
    parser.parse_args(arguments)
""",
}


def write(folder, *edits):
    """The package, with each (old, new) replaced in its files' names and text."""
    files = dict(RELEASED)
    for old, new in edits:
        assert any(old in name + text for name, text in files.items())
        files = {name.replace(old, new): text.replace(old, new) for name, text in files.items()}
    (folder / "toy").mkdir(parents=True)
    for name, text in files.items():
        (folder / "toy" / name).write_text(text)
    return folder


def api_breaks(tmp_path, *edits):
    old = check_api.public_api(write(tmp_path / "old"), "toy")
    new = check_api.public_api(write(tmp_path / "new", *edits), "toy")
    return list(check_api.api_breaks(old, new))


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('"area", ', "", "toy.area was removed"),
        ("def area", "def surface", "toy.area was removed"),
        ("def draw", "def paint", "toy.tools.draw was removed"),
        ("cli.py", "_cli.py", "toy.cli was removed"),
        ("def move", "def shift", "toy.Square.move was removed"),
        ("def centre", "def middle", "toy.Circle.centre was removed"),
        ("Square(_Base)", "Square", "toy.Square.centre was removed"),
        ("self.radius", "self._radius", "toy.Circle.radius was removed"),
        ("__add__", "_add", "toy.Circle.__add__ was removed"),
        ("corners", "edges", "toy.limits.corners was removed"),
        ("    @property\n", "", "centre changed from attribute to function"),
        ("    @classmethod\n", "", "unit changed from class method to function"),
        (", exact=True", "", "toy.area: the argument exact was removed"),
        ("*, ax=None, ", "", "draw: the argument ax was removed"),
        (", **style", "", "draw: the argument **kwargs was removed"),
        ("dx, dy", "x, dy", "Circle.move: the argument dx was removed or renamed"),
        ("scale=_UNIT, exact=True", "exact=True, scale=_UNIT", "moved from position 2 to 3"),
        ("    width:", "    depth: int = 0\n    width:", "__init__: the argument width moved"),
        ("digits=3", "digits", "digits is now required"),
        ("digits=3", "digits=3, unit", "unit is new and required"),
        ("    pass", "    def __init__(self, side): ...", "side is new and required"),
        ("    pass", "    def move(self, dx): ...", "Square.move: the argument dy was removed"),
        ("digits=3", "digits=4", "digits changed its default from 3 to 4"),
        ("_UNIT = 1.0", "_UNIT = 2.0", "scale changed its default from 1.0 to 2.0"),
        ("exact=True, *", "*, exact=True", "exact changed its kind, to keyword-only"),
        ("area(shape,", "area(shape, /,", "shape changed its kind, to positional-only"),
    ],
)
def test_each_kind_of_break_is_caught(tmp_path, old, new, expected):
    assert expected in "\n".join(api_breaks(tmp_path, (old, new)))


@pytest.mark.parametrize(
    "edits",
    [
        [("_shapes", "_figures")],
        [("_Base", "_Shape"), ("_Limits", "_Sizes"), ("_UNIT", "_ONE"), ("_check", "_verify")],
        [
            ("Circle(_Base)", "Circle(Square)"),
            ("Square(_Base):\n    pass", "_Other: ..."),
            ("class _Base", "class Square"),
        ],
        [('"1.0"', '"2.0"')],
        [("def helper(): ...", ""), ("**style", "**options")],
        [("digits=3", "digits=3, unit=None"), ("dx, dy", "dx=0, dy")],
        [("self.radius = radius", "...\n    @property\n    def radius(self): ...")],
    ],
    ids=["module", "names", "base", "version", "unexported", "optional", "property"],
)
def test_private_and_compatible_changes_pass(tmp_path, edits):
    assert api_breaks(tmp_path, *edits) == []


def test_what_is_gone_from_the_command_line_is_caught(tmp_path):
    edits = [('"doctor"', '"check"'), ('"-o", ', ""), ('"line"', '"dots"'), ('"source"', '"--in"')]
    found = check_api.breaks(write(tmp_path / "old"), write(tmp_path / "new", *edits), "toy")
    assert {line.split("'")[1] for line in found} == {
        "toy doctor",
        "toy doctor -h",
        "toy doctor --help",
        "toy draw -o",
        "toy draw --kind line",
        "toy draw <argument 1>",
    }


@pytest.mark.parametrize(("edits", "code"), [([], 0), ([("digits=3", "digits=4")], 1)])
def test_the_exit_code_says_whether_anything_broke(tmp_path, monkeypatch, capsys, edits, code):
    monkeypatch.setattr(check_api, "PACKAGE", "toy")
    monkeypatch.setattr(check_api, "ROOT", write(tmp_path, *edits))
    monkeypatch.setattr(check_api, "unpack", lambda commit, folder: write(folder))
    assert check_api.main() == code
    assert ("digits" if code else "no breaks") in capsys.readouterr().out


def test_a_missing_commit_is_named(tmp_path):
    with pytest.raises(SystemExit, match="commit 0000000 is not in this clone"):
        check_api.unpack("0000000", tmp_path)
