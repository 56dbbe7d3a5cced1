"""From tables, formulas and terms to a latent Gaussian model: η = offset + A x, x ~ N(0, Q⁻¹)."""

from femspde.inference._latent.coefficients import separated_rows
from femspde.inference._latent.effects import AR1Effect, Effect, WalkEffect
from femspde.inference._latent.formula import python_factors
from femspde.inference._latent.graphs import Graph
from femspde.inference._latent.hurdle import PRESENCE, presence_terms, two_parts, with_inherited
from femspde.inference._latent.longitudes import unbroken, western_limit, wrapped
from femspde.inference._latent.model import LatentModel
from femspde.inference._latent.observations import ObservationModel
from femspde.inference._latent.occasions import nearest, occasions, thinned
from femspde.inference._latent.powers import transformed_family
from femspde.inference._latent.predictor import LinearPredictor
from femspde.inference._latent.reading import Provenance, Reading
from femspde.inference._latent.reopening import reopened_version, reopening
from femspde.inference._latent.schema import Roles, Schema
from femspde.inference._latent.selection import Selection, completed, select
from femspde.inference._latent.support import ColumnNames, Support, column_names, in_order
from femspde.inference._latent.tables import as_table, require_columns
from femspde.inference._latent.terms import (
    AR1,
    BYM2,
    IID,
    Besag,
    FieldWalk,
    RandomWalk,
    Stations,
    Term,
    Terms,
    as_terms,
    effect_of,
    spatial_meshes,
)
