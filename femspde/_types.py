"""Type aliases shared by every layer."""

import os
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sparse.csr_array | sparse.csc_array | sparse.coo_array | sparse.dia_array
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
FilePath: TypeAlias = str | os.PathLike[str]

Column: TypeAlias = Hashable  # the name of a column
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]
Points: TypeAlias = ArrayLike | pd.DataFrame | pd.Series  # one row for each; geo data too
Times: TypeAlias = ArrayLike | pd.Series | pd.Index  # numbers or dates

# A float, or a complex number while a derivative is taken by the complex step.
Scalar: TypeAlias = float | complex
# Such numbers by name and, for a family, the arrays of its columns.
Params: TypeAlias = Mapping[str, Any]
