"""Sizes past which femspde refuses at once, rather than exhaust the machine."""

import os
from dataclasses import dataclass

from femspde._errors import InputError


@dataclass(slots=True)
class Limits:
    """The largest sizes that femspde accepts.

    Set an attribute of `femspde.limits`, or an environment variable such as
    FEMSPDE_MAX_MESH_NODES, which takes precedence.

    Attributes:
        mesh_nodes: The estimated nodes of a mesh to be built.
        grid_cells: The cells of a prediction grid, a padded FFT grid or an ensemble in memory.
        file_bytes: The size of a file as stored, and again once unpacked.
    """

    mesh_nodes: float = 2e7
    grid_cells: float = 2e8
    file_bytes: float = 1e9


limits = Limits()
"""The `Limits` in force: `mesh_nodes`, `grid_cells` and `file_bytes`."""


def enforce(name: str, size: float, subject: str, advice: str = "") -> None:
    """Refuse a `size` over the limit of this name. `subject` opens the message."""
    variable = f"FEMSPDE_MAX_{name.upper()}"
    try:
        limit = float(os.environ.get(variable) or getattr(limits, name))
    except (TypeError, ValueError) as error:
        raise InputError(f"{variable} and limits.{name} must be numbers.") from error
    if not size <= limit:
        raise InputError(
            f"{subject} would have about {size:,.0f} {name.split('_')[1]}, over the limit of "
            f"{limit:,.0f}. {advice + ' ' if advice else ''}"
            f"To go on, raise femspde.limits.{name} or set {variable}."
        )
