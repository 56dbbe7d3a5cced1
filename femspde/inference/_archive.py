"""The container of a saved fit: a zip of one JSON manifest and plain arrays. No pickle."""

import dataclasses
import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from femspde import _limits
from femspde._atomic import replacing
from femspde._errors import InputError
from femspde.mesh import Mesh, geometry_of

FORMAT, VERSION = "femspde-fit", 1


class Writer:
    """Turns values into JSON. Objects of known `classes` are stored once, by their arguments."""

    def __init__(self, classes: Mapping[str, type]) -> None:
        self._names = {kind: name for name, kind in classes.items()}
        self._arrays: list[np.ndarray] = []
        self._objects: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value.item()
        if value is None or isinstance(value, str | bool | int):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if isinstance(value, list | tuple):
            return [self.encode(item) for item in value]
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufMm":
            self._arrays.append(value)
            return {"array": len(self._arrays) - 1}
        if isinstance(value, pd.DataFrame):
            columns = [[self.encode(name), self._column(column)] for name, column in value.items()]
            levels = [
                self._column(pd.Series(value.index.get_level_values(k)))
                for k in range(value.index.nlevels)
            ]
            return {
                "table": columns,
                "index": levels,
                "names": self.encode(list(value.index.names)),
            }
        if hasattr(value, "wkb_hex"):
            return {"geometry": value.wkb_hex}
        if hasattr(value, "isoformat"):
            return {"date": value.isoformat()}
        return {"object": self._object(value)}

    def _column(self, column: pd.Series) -> Any:
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = self._column(column.cat.categories.to_series())
            return {
                "levels": levels,
                "codes": self.encode(column.cat.codes.to_numpy()),
                "ordered": bool(column.cat.ordered),
            }
        if isinstance(column.dtype, pd.PeriodDtype):
            return {
                "period": column.dtype.name,
                "values": self.encode(column.dt.start_time.to_numpy()),
            }
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            return {"utc": self.encode(column.dt.tz_convert(None).to_numpy())}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufMm":
            return {"values": self.encode(column.to_numpy())}
        codes, distinct = pd.factorize(column.to_numpy(dtype=object))
        return {"distinct": self.encode(list(distinct)), "codes": self.encode(codes)}

    def _object(self, value: Any) -> int:
        if id(value) not in self._seen:
            if type(value) not in self._names:
                raise InputError(
                    f"A fit with a {type(value).__name__} cannot be saved: only femspde's own "
                    "fields, families and priors can, since loading runs no code from the file."
                )
            entry = {"class": self._names[type(value)], "arguments": self.encode(_arguments(value))}
            if hasattr(value, "with_params"):
                entry["params"] = self.encode(value.params)
            self._objects.append(entry)
            self._seen[id(value)] = (len(self._objects) - 1, value)
        return self._seen[id(value)][0]

    def write(self, path: str | os.PathLike[str], content: Any, program: str) -> None:
        encoded = self.encode(content)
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
                    np.lib.format.write_array(
                        stream, np.asarray(array, order="C"), (1, 0), allow_pickle=False
                    )


def _arguments(value: Any) -> dict[str, Any]:
    if isinstance(value, Mesh):
        return {
            "vertices": value.vertices,
            "cells": value.cells,
            "sphere": value.radius is not None,
            "period": geometry_of(value).period,
        }
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._arguments


class Reader:
    def __init__(self, archive: zipfile.ZipFile, classes: Mapping[str, Any]) -> None:
        self._archive, self._classes = archive, classes
        _limits.enforce(
            "file_bytes",
            sum(member.file_size for member in archive.infolist()),
            "Unpacked, the file",
        )
        self._manifest = json.loads(archive.read("manifest.json"))
        if self._manifest["format"] != FORMAT:
            raise ValueError("it is another kind of file")
        if self._manifest["version"] > VERSION:
            raise InputError(
                f"The file has format version {self._manifest['version']}, from the newer femspde "
                f"{self._manifest.get('femspde')}; this one reads up to version {VERSION}. "
                "Upgrade femspde."
            )
        self._objects: list[Any] = []

    def read(self) -> Any:
        for entry in self._manifest["objects"]:
            built = self._classes[entry["class"]](**self._decode(entry["arguments"]))
            self._objects.append(
                built.with_params(**self._decode(entry["params"])) if "params" in entry else built
            )
        return self._decode(self._manifest["content"])

    def _decode(self, value: Any) -> Any:
        match value:
            case list():
                return tuple(map(self._decode, value))
            case {"float": text}:
                return float(text)
            case {"dict": pairs}:
                return {self._decode(key): self._decode(item) for key, item in pairs}
            case {"array": number}:
                return self._array(int(number))
            case {"object": number}:
                return self._objects[number]
            case {"date": text}:
                return pd.Timestamp(text)
            case {"geometry": text}:
                import shapely

                return shapely.from_wkb(text)
            case {"table": columns, "index": levels, "names": names}:
                index = pd.MultiIndex.from_arrays(
                    [self._column(level) for level in levels], names=self._decode(names)
                )
                table = pd.DataFrame(
                    {self._decode(name): self._column(column) for name, column in columns}
                )
                return table.set_axis(index if len(levels) > 1 else index.get_level_values(0))
        return value

    def _column(self, column: Any) -> Any:
        match column:
            case {"levels": levels, "codes": codes, "ordered": ordered}:
                return pd.Series(
                    pd.Categorical.from_codes(self._decode(codes), self._column(levels), ordered)
                )
            case {"period": dtype, "values": values}:
                return pd.Series(self._decode(values)).dt.to_period(pd.PeriodDtype(dtype).freq)
            case {"utc": values}:
                return pd.Series(self._decode(values)).dt.tz_localize("UTC")
            case {"distinct": distinct, "codes": codes}:
                return pd.Series(
                    pd.Series([*self._decode(distinct), None], dtype=object).to_numpy()[
                        self._decode(codes)
                    ]
                ).infer_objects()
        return pd.Series(self._decode(column["values"]))

    def _array(self, number: int) -> np.ndarray:
        stream = io.BytesIO(self._archive.read(f"arrays/{number}.npy"))
        np.lib.format.read_magic(stream)
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        if dtype.kind not in "biufMm":
            raise ValueError(f"an array has the type {dtype}")
        # Sized by the bytes that are there, not by what the header claims.
        return np.frombuffer(stream.read(), dtype).reshape(shape).copy()
