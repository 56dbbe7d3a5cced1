"""Type aliases shared by every layer."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

if TYPE_CHECKING:
    import pyproj
    import shapely

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sparse.csr_array | sparse.csc_array | sparse.coo_array | sparse.dia_array
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
FilePath: TypeAlias = str | os.PathLike[str]

Column: TypeAlias = Hashable  # the name of a column
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]
Points: TypeAlias = ArrayLike | pd.DataFrame | pd.Series  # one row for each; geo data too
Times: TypeAlias = ArrayLike | pd.Series | pd.Index  # numbers or dates
# On a grid: one value, an array of the grid's shape, a GeoTIFF, or a function of the cells' table.
Covariate: TypeAlias = ArrayLike | FilePath | Callable[[pd.DataFrame], ArrayLike]

# These libraries are slow to load or optional. A module that names their types in an annotation
# needs `from __future__ import annotations`.
Shape: TypeAlias = "shapely.Geometry"
Region: TypeAlias = "Shape | Points | Sequence[Shape | Points]"  # polygons, or rings of corners
CRS: TypeAlias = "pyproj.CRS | str | int"

# A float, or a complex number while a derivative is taken by the complex step.
Scalar: TypeAlias = float | complex
# Such numbers by name and, for a family, the arrays of its columns.
Params: TypeAlias = Mapping[str, Any]
