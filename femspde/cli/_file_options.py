"""The options that say how files are to be read."""

from argparse import ArgumentParser
from pathlib import Path


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def station_files(command: ArgumentParser) -> None:
    group = command.add_argument_group("the stations' files")
    group.add_argument(
        "--stations",
        dest="station_table",
        type=Path,
        metavar="FILE",
        help="a table with each station's place, if the readings only name their stations",
    )
    group.add_argument(
        "--censored",
        nargs="?",
        const="",
        metavar="LIMIT",
        help="values such as <0.5, >100 and ND are bounds; LIMIT, a number or a column, is the "
        "detection limit of those that state none",
    )


def reading(command: ArgumentParser) -> None:
    group = command.add_argument_group("coordinates")
    group.add_argument(
        "--coords",
        type=names,
        metavar="X,Y[,Z]",
        help="their columns, or one of WKT; usual names of X and Y are recognised",
    )
    group.add_argument(
        "--vertical",
        metavar="COLUMN",
        help="a depth or a height, which gets a range of its own; z is also a vector file's Z. "
        "With one other column in --coords, it makes a section",
    )
    kind = group.add_mutually_exclusive_group()
    kind.add_argument(
        "--lonlat",
        action="store_true",
        default=None,
        help="they are degrees, for a mesh on the sphere; lengths are then in km",
    )
    kind.add_argument(
        "--planar",
        action="store_false",
        dest="lonlat",
        help="they are planar, whatever their names",
    )
    group.add_argument(
        "--crs",
        help="the CRS of tables, such as EPSG:28992; those in degrees ignore a planar one",
    )
    group = command.add_argument_group("reading files (needed only where a file is ambiguous)")
    group.add_argument("--encoding", help="such as cp1251")
    group.add_argument("--delimiter", help="one character, or 'tab'")
    group.add_argument("--decimal", choices=".,", metavar="MARK", help="'.' or ','")
    group.add_argument(
        "--header",
        type=int,
        metavar="LINE",
        help="the line with the columns' names in the first file",
    )
    group.add_argument("--sheet", help="the first file's sheet, or its layer in a GeoPackage")
    order = group.add_mutually_exclusive_group()
    order.add_argument(
        "--dayfirst", action="store_true", default=None, help="01/07/2011 is in July"
    )
    order.add_argument(
        "--monthfirst", action="store_false", dest="dayfirst", help="01/07/2011 is in January"
    )
    group.add_argument(
        "--time-format",
        metavar="FORMAT",
        help="how the time is written: such as %%y%%m%%d, excel, excel1904 or number",
    )
    group.add_argument(
        "--na",
        action="append",
        default=[],
        metavar="VALUE",
        help="a value that means missing, as --na=-9999; may be repeated",
    )
    group.add_argument("--keep-codes", action="store_true", help="values such as -9999 are real")
