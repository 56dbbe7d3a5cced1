"""Factorisations behind one small interface, and matrices on a fixed pattern."""

from femspde.linalg._cholesky import backend
from femspde.linalg._iterative import Iterative
from femspde.linalg._split import TimeSplit

__all__ = ["Iterative", "TimeSplit", "backend"]
