"""Conjugate gradients in place of a factor: by multigrid in space, and by frequency in time."""

from femspde.linalg._iterative.conjugate import StalledError
from femspde.linalg._iterative.multigrid import MultigridSystem
from femspde.linalg._iterative.options import Iterative
from femspde.linalg._iterative.space_time import SpaceTimeSystem
