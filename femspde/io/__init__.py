"""Tables and grids, from and to files."""

from femspde.io._grids import predict_grid, write_grid
from femspde.io._reading import read_table
from femspde.io._writing import write_table

__all__ = ["predict_grid", "read_table", "write_grid", "write_table"]
