"""The container of a saved fit: a zip of one JSON manifest and plain arrays. No pickle."""

import datetime
import decimal
import io
import json
import math
import re
import zipfile
import zoneinfo
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from femspde import _limits
from femspde._atomic import replacing
from femspde._errors import InputError
from femspde._types import Array, FilePath

FORMAT = "femspde-fit"
VERSION = 3  # which is written, and the newest that can be read
_PLAIN_KINDS = "biufMm"  # of NumPy's types: booleans, numbers and times

Json: TypeAlias = Any  # its shape is checked as it is read


class Entry(NamedTuple):
    """How an object is stored: by a class's name, its constructor's arguments and, for a field,
    its parameters."""

    name: str
    arguments: Mapping[str, object]
    params: Mapping[str, float | None] | None = None


def _zone_name(zone: datetime.tzinfo) -> str | float:
    """Its name in the IANA database or, if it has none, its offset in seconds."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, or pytz
        return str(name)
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(\w.*)'\)", repr(zone)):  # dateutil
        return found[1]
    return (zone.utcoffset(datetime.datetime(2000, 1, 1)) or datetime.timedelta()).total_seconds()


def _zone(name: str | float) -> datetime.tzinfo:
    if isinstance(name, str):
        return zoneinfo.ZoneInfo(name)
    return datetime.timezone(datetime.timedelta(seconds=name))


class Writer:
    """Turns values into JSON. Any other object is stored once, as `describe` says."""

    def __init__(self, describe: Callable[[object], Entry]) -> None:
        self._describe = describe
        self._arrays: list[Array] = []
        self._objects: list[Json] = []
        # By id: the object's number, and the object itself so that its id is not used again.
        self._seen: dict[int, tuple[int, object]] = {}

    def write(self, path: FilePath, content: object, program: str) -> None:
        encoded = self._encode(content)
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "femspde": program,
            "objects": self._objects,
            "content": encoded,
        }
        with (
            replacing(path) as temporary,
            zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            archive.writestr("manifest.json", json.dumps(manifest, allow_nan=False))
            for number, array in enumerate(self._arrays):
                with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as stream:
                    in_order = np.asarray(array, order="C")
                    np.lib.format.write_array(stream, in_order, (1, 0), allow_pickle=False)

    def _encode(self, value: object) -> Json:
        if isinstance(value, np.generic):
            value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value.item()
        if value is None or isinstance(value, str | bool | int):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if isinstance(value, list | tuple):
            return [self._encode(item) for item in value]
        if isinstance(value, Mapping):
            return {"dict": [self._encode(pair) for pair in value.items()]}
        if isinstance(value, np.ndarray) and value.dtype.kind in _PLAIN_KINDS:
            self._arrays.append(value)
            return {"array": len(self._arrays) - 1}
        if isinstance(value, pd.DataFrame):
            return self._table(value)
        if hasattr(value, "wkb_hex"):
            return {"geometry": value.wkb_hex}
        return self._label(value) or {"object": self._object(value)}

    def _label(self, value: object) -> Json:
        """A value that a factor may have as a level, or None."""
        match value:
            case datetime.datetime():
                return {"date": value.isoformat()}
            case datetime.date():
                return {"day": value.isoformat()}
            case datetime.time():
                return {"time": value.isoformat()}
            case datetime.timedelta():
                return {"nanoseconds": pd.Timedelta(value).value}
            case decimal.Decimal():
                return {"decimal": str(value)}
            case pd.Interval():
                return {"interval": self._encode([value.left, value.right, value.closed])}
        return None

    def _table(self, table: pd.DataFrame) -> Json:
        levels = map(table.index.get_level_values, range(table.index.nlevels))
        return {
            "table": [[self._encode(name), self._column(column)] for name, column in table.items()],
            "index": [self._column(pd.Series(level)) for level in levels],
            "names": self._encode(list(table.index.names)),
        }

    def _column(self, column: pd.Series) -> Json:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return {
                "levels": self._column(column.cat.categories.to_series()),
                "codes": self._encode(column.cat.codes.to_numpy()),
                "ordered": bool(column.cat.ordered),
            }
        if isinstance(column.dtype, pd.PeriodDtype):
            starts = column.dt.start_time.to_numpy()
            return {"period": column.dtype.name, "values": self._encode(starts)}
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            utc = column.dt.tz_convert(None).to_numpy()
            return {"utc": self._encode(utc), "zone": _zone_name(column.dtype.tz)}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in _PLAIN_KINDS:
            return {"values": self._encode(column.to_numpy())}
        codes, distinct = pd.factorize(column.to_numpy(dtype=object))
        return {"distinct": self._encode(list(distinct)), "codes": self._encode(codes)}

    def _object(self, value: object) -> int:
        if id(value) not in self._seen:
            entry = self._describe(value)
            stored = {"class": entry.name, "arguments": self._encode(entry.arguments)}
            if entry.params is not None:
                stored["params"] = self._encode(entry.params)
            self._seen[id(value)] = (len(self._objects), value)
            self._objects.append(stored)
        number, _ = self._seen[id(value)]
        return number


class Reader:
    """Turns a manifest back into values. `constructors` make its objects, by class name."""

    def __init__(
        self, archive: zipfile.ZipFile, constructors: Mapping[str, Callable[..., object]]
    ) -> None:
        unpacked = sum(member.file_size for member in archive.infolist())
        _limits.enforce("file_bytes", unpacked, "Unpacked, the file")
        self._archive = archive
        self._constructors = constructors
        self._objects: list[object] = []
        self._manifest = json.loads(archive.read("manifest.json"))
        if self._manifest["format"] != FORMAT:
            raise ValueError("it is another kind of file")
        self.version: int = self._manifest["version"]
        if self.version > VERSION:
            raise InputError(
                f"The file has format version {self.version}, from the newer femspde "
                f"{self._manifest.get('femspde')}; this one reads up to version {VERSION}. "
                "Upgrade femspde."
            )

    def read(self) -> Json:
        for entry in self._manifest["objects"]:
            built: Json = self._constructors[entry["class"]](**self._decode(entry["arguments"]))
            if "params" in entry:
                built = built.with_params(**self._decode(entry["params"]))
            self._objects.append(built)
        return self._decode(self._manifest["content"])

    def _decode(self, value: Json) -> Json:
        match value:
            case list():
                return tuple(map(self._decode, value))
            case {"float": text}:
                return float(text)
            case {"dict": pairs}:
                return dict(map(self._decode, pairs))
            case {"array": number}:
                return self._array(int(number))
            case {"object": number}:
                return self._objects[number]
            case {"date": text}:
                return pd.Timestamp(text)
            case {"day": text}:
                return datetime.date.fromisoformat(text)
            case {"time": text}:
                return datetime.time.fromisoformat(text)
            case {"nanoseconds": count}:
                return pd.Timedelta(count)
            case {"decimal": text}:
                return decimal.Decimal(text)
            case {"interval": parts}:
                return pd.Interval(*self._decode(parts))
            case {"geometry": text}:
                import shapely

                return shapely.from_wkb(text)
            case {"table": columns, "index": levels, "names": names}:
                return self._table(columns, levels, names)
        return value

    def _table(self, columns: Json, levels: Json, names: Json) -> pd.DataFrame:
        table = pd.DataFrame({self._decode(name): self._column(column) for name, column in columns})
        index = pd.MultiIndex.from_arrays(
            list(map(self._column, levels)), names=self._decode(names)
        )
        return table.set_axis(index if len(levels) > 1 else index.get_level_values(0))

    def _column(self, column: Json) -> pd.Series:
        match column:
            case {"levels": levels, "codes": codes, "ordered": ordered}:
                categories = self._column(levels)
                return pd.Series(
                    pd.Categorical.from_codes(self._decode(codes), categories, ordered)
                )
            case {"period": dtype, "values": values}:
                return pd.Series(self._decode(values)).dt.to_period(pd.PeriodDtype(dtype).freq)
            case {"utc": values}:
                utc = pd.Series(self._decode(values)).dt.tz_localize("UTC")
                return utc.dt.tz_convert(_zone(column.get("zone", 0)))
            case {"distinct": distinct, "codes": codes}:
                # The code −1, for a missing value, reaches the None at the end.
                choices = pd.Series([*self._decode(distinct), None], dtype=object).to_numpy()
                return pd.Series(choices[self._decode(codes)]).infer_objects()
        return pd.Series(self._decode(column["values"]))

    def _array(self, number: int) -> Array:
        stream = io.BytesIO(self._archive.read(f"arrays/{number}.npy"))
        np.lib.format.read_magic(stream)
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        if dtype.kind not in _PLAIN_KINDS:
            raise ValueError(f"an array has the type {dtype}")
        # Sized by the bytes that are there, not by what the header claims.
        return np.frombuffer(stream.read(), dtype).reshape(shape).copy()
