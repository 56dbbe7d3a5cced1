"""Cholesky in dense blocks, one for each time: plain, for complete panels, and over workers."""

from femspde.linalg._banded.layout import ROW_CHUNK, Band, BandLayout, Extent
from femspde.linalg._banded.panel import PanelSystem
from femspde.linalg._banded.split import SplitSystem, TimeSplit
from femspde.linalg._banded.system import BandedSystem, memory_budget
