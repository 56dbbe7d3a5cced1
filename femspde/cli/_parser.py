"""The commands and their options."""

import re
import shlex
import sys
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from argparse import _ActionsContainer as Options  # a parser, or a group of its options
from collections.abc import Callable, Sequence
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

from femspde._errors import InputError
from femspde.cli import _commands, _doctor, _meshes, _vertical
from femspde.cli._file_options import names, reading, station_files
from femspde.cli._stations import FAMILIES


class _Parser(ArgumentParser):
    """A parser whose errors are one line, like all others of the command line."""

    def parse_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        words = list(sys.argv[1:] if args is None else args)
        options = super().parse_args(_with_bounds_joined(words), namespace)
        options.command_line = shlex.join(["femspde", *words])
        try:
            if "vertical" in options:
                _vertical.separate(options)
        except InputError as error:
            self.error(str(error))
        return options

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"femspde: error: {message} (see '{self.prog} --help')\n")


def _with_bounds_joined(words: list[str]) -> list[str]:
    """argparse would take -120,30,-100,45 for an option. Four separate numbers serve too."""
    if "--bounds" not in words:
        return words
    start = words.index("--bounds")
    numbers = list(
        takewhile(re.compile(r"-?[\d.][-+\d.,eE ]*").fullmatch, words[start + 1 : start + 5])
    )
    return [*words[:start], f"--bounds={' '.join(numbers)}", *words[start + 1 + len(numbers) :]]


def box(text: str) -> list[float]:
    """argparse names this function when the text is not four numbers."""
    west, south, east, north = map(float, text.replace(",", " ").split())
    return [west, south, east, north]


def _presenting(group: Options, *, report: bool = True) -> None:
    if report:
        group.add_argument(
            "--report", type=Path, metavar="FILE", help="one HTML file with the maps and the checks"
        )
        group.add_argument("--title", help="that of the report (default: the value's name)")
    group.add_argument("--unit", help="that of the value, for maps and files (default: the file's)")
    group.add_argument(
        "--log",
        action=BooleanOptionalAction,
        help="a log scale of colours (default: for very skewed positive values)",
    )


def _meshing(group: Options) -> None:
    group.add_argument(
        "--max-edge",
        type=float,
        metavar="LENGTH",
        help="the longest edge among the stations (default: from the data, place by place)",
    )
    group.add_argument(
        "--margin",
        type=float,
        metavar="LENGTH",
        help="how far the mesh reaches beyond the stations, at least (default: from the data)",
    )


def smoothness(text: str) -> float | str:
    """argparse names this function when the text is neither."""
    return text if text == "auto" else float(text)


def transform(text: str) -> float | str:
    """Likewise."""
    return text if text in ("log", "sqrt", "boxcox") else float(text)


def _modelling(command: ArgumentParser) -> None:
    command.add_argument(
        "stations", type=Path, help="CSV, TSV, Excel, Parquet or a vector file of points"
    )
    group = command.add_argument_group("model")
    group.add_argument("--value", required=True, metavar="COLUMN", help="what to model")
    group.add_argument(
        "--covariates",
        type=names,
        default=[],
        metavar="A,B",
        help="columns that enter linearly; text makes a factor",
    )
    group.add_argument("--time", metavar="COLUMN", help="dates or numbers, for a space-time model")
    group.add_argument(
        "--station",
        metavar="COLUMN",
        help="with --time, the stations' names (default: one station at each place)",
    )
    group.add_argument(
        "--order", choices="ABCD", default="A", help="the space-time model (default: A, separable)"
    )
    group.add_argument("--family", choices=FAMILIES, default="gaussian", help="default: gaussian")
    group.add_argument(
        "--transform",
        type=transform,
        help="for skewed values: log, sqrt, a Box-Cox power, or boxcox for the likeliest; results "
        "are on the values' own scale, except with --kind latent",
    )
    group.add_argument(
        "--nu",
        type=smoothness,
        help="the smoothness of a spatial field, or auto for the likeliest (default: 1; in a "
        "volume, 0.5)",
    )
    group.add_argument(
        "--anisotropy", action="store_true", help="estimate a longer range in one direction"
    )
    group.add_argument(
        "--exact",
        action="store_true",
        help="the values have no error, and the map passes through them",
    )
    group.add_argument(
        "--drop-missing",
        action="store_true",
        help="leave out rows that lack a coordinate or covariate",
    )
    _meshing(group)
    station_files(command)


def _boundary(group: Options, purpose: str) -> None:
    group.add_argument(
        "--boundary",
        type=Path,
        metavar="FILE",
        help=f"polygons (a vector file, or a table of corners) {purpose}",
    )


def _output(group: Options, formats: str, *, required: bool = False) -> None:
    group.add_argument("-o", "--output", type=Path, metavar="FILE", required=required, help=formats)


def _predicting(command: ArgumentParser, *, report: bool = True) -> None:
    group = command.add_argument_group("where to predict")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--at", type=Path, metavar="FILE", help="a table or vector file of targets")
    where.add_argument(
        "--grid",
        nargs="?",
        const="",
        metavar="SIZE",
        help="a raster, with this spacing (0.5) or these columns and rows (400x200)",
    )
    group.add_argument(
        "--bounds", type=box, metavar="W,S,E,N", help="the grid's edges, in its own CRS"
    )
    group.add_argument(
        "--like",
        type=Path,
        metavar="FILE",
        help="a GeoTIFF or NetCDF grid whose cells and CRS to take",
    )
    group.add_argument("--out-crs", metavar="CRS", help="the grid's CRS (default: the stations')")
    _boundary(group, "that the grid covers, and to which it is clipped")
    group.add_argument(
        "--mask",
        metavar="WHAT",
        help="land, sea or a file of polygons, which clips the grid and never widens it",
    )
    group.add_argument(
        "--max-distance",
        type=float,
        metavar="LENGTH",
        help="leave out cells farther than this from any station",
    )
    group.add_argument(
        "--raster",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="a covariate on the grid: a GeoTIFF, or one value; may be repeated. In a volume, the "
        "vertical coordinate of the slice is given so too",
    )
    group.add_argument(
        "--times",
        type=names,
        metavar="T1,T2",
        help="the grid's times (default: those of the data)",
    )
    group.add_argument(
        "--allow-outside",
        action="store_true",
        help="leave targets empty that are off the mesh or incomplete",
    )
    group.add_argument("--response", help="which response of a joint model")
    group.add_argument(
        "--kind",
        choices=["latent", "response", "observation"],
        default="response",
        help="default: response, the expected value; observation adds the noise",
    )
    group = command.add_argument_group("output")
    _output(
        group,
        ".csv, .tsv, .xlsx, .parquet, .gpkg, .geojson; for grids also .tif, .nc (default: CSV on "
        "standard output)",
    )
    group.add_argument("--plot", type=Path, metavar="FILE", help="a picture, as .png, .pdf or .svg")
    _presenting(group, report=report)


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="femspde",
        description="Kriging and simulation of Gaussian fields on a plane, a globe or a volume.",
        epilog="Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"femspde {version('femspde')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(
        name: str, run: Callable[[Namespace], int | None], summary: str, example: str
    ) -> ArgumentParser:
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            usage=f"femspde {name} {example}".strip(),
            prog=f"femspde {name}",
        )
        command.set_defaults(run=run)
        return command

    command = add(
        "krige",
        _commands.krige,
        "fit stations and predict, with mean, sd, lower and upper",
        "stations.csv --value temp_c (--at targets.csv | --grid) -o out.csv [options]",
    )
    for part in (_modelling, _predicting, reading):
        part(command)

    command = add(
        "fit",
        _commands.fit,
        "fit stations, print a summary and save the fit",
        "stations.csv --value temp_c -o fit.femspde [options]",
    )
    _modelling(command)
    _boundary(command, "that the mesh must cover")
    _output(command, "where to save the fit")
    command.add_argument(
        "--plot", type=Path, metavar="FILE", help="a picture of leave-one-out checks"
    )
    _presenting(command)
    reading(command)

    command = add(
        "predict",
        _commands.predict,
        "predict from a saved fit",
        "fit.femspde (--at targets.csv | --grid) -o out.csv [options]",
    )
    command.add_argument("source", type=Path, metavar="fit", help="a file from 'femspde fit'")
    _predicting(command)
    reading(command)

    command = add(
        "simulate",
        _commands.simulate,
        "draw from a saved fit, or a Matérn field on a mesh",
        "(fit.femspde --grid | mesh.vtu --range 0.3) -o draws.nc [options]",
    )
    command.add_argument(
        "source",
        type=Path,
        help="a saved fit, for draws given its data; or a mesh, whose draws can go to a .vtu",
    )
    command.add_argument("--size", type=int, default=1, help="how many draws (default: 1)")
    command.add_argument("--seed", type=int, help="makes the draws repeatable")
    for name, default in (("range", None), ("vertical-range", None), ("sigma", 1.0), ("nu", None)):
        command.add_argument(
            f"--{name}", type=float, default=default, help=f"on a mesh, the field's {name}"
        )
    _predicting(command, report=False)
    command.set_defaults(report=None)
    reading(command)

    command = add(
        "mesh",
        _meshes.mesh,
        "build a mesh of stations, a boundary or the globe",
        "[stations.csv] [--boundary FILE] -o mesh.vtu [options]",
    )
    command.add_argument(
        "stations",
        type=Path,
        nargs="?",
        help="leave out, with --lonlat, for an even mesh of the globe",
    )
    _boundary(command, "to mesh")
    _meshing(command)
    command.add_argument(
        "--cutoff", type=float, metavar="LENGTH", help="stations closer than this share a node"
    )
    command.add_argument(
        "--aspect",
        type=float,
        help="in a volume, the cells' width over their height (default: that of the stations)",
    )
    _output(command, ".vtu, .msh or another format of meshio")
    command.add_argument("--plot", type=Path, metavar="FILE", help="a picture of the mesh")
    reading(command)

    command = add(
        "cv",
        _commands.cross_validate,
        "cross-validate a model and print its scores",
        "stations.csv --value temp_c [options]",
    )
    _modelling(command)
    command.add_argument(
        "--scheme",
        choices=["random", "blocks", "future", "loo", "stations", "forecast"],
        default="random",
        help="default: random; stations leaves out each in turn; forecast scores each horizon",
    )
    command.add_argument(
        "--horizon", type=int, help="how many times ahead (default: 1 for future, 7 for forecast)"
    )
    command.add_argument("--folds", type=int, default=5, help="default: 5")
    command.add_argument("--seed", type=int, default=0, help="of the random folds (default: 0)")
    _output(command, "a table of each row's scores")
    command.add_argument(
        "--plot", type=Path, metavar="FILE", help="a picture of the residuals and the PIT"
    )
    reading(command)

    add(
        "doctor",
        _doctor.doctor,
        "check the backend, BLAS, gmsh and the extras, and say how to mend each",
        "",
    )
    return parser
