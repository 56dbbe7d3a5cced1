"""Pictures. They need matplotlib, the extra `plot`, and each returns its figure or animation."""

from femspde.plot._diagnostics import checks, variogram
from femspde.plot._effects import effects
from femspde.plot._maps import animation, field, mesh, panels
from femspde.plot._predictions import maps

__all__ = ["animation", "checks", "effects", "field", "maps", "mesh", "panels", "variogram"]
