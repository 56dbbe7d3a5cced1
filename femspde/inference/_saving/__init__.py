"""Saved fits. A file holds the model's ingredients and its estimates; loading factorises anew."""

from femspde.inference._saving.archive import VERSION
from femspde.inference._saving.fits import read_fit, write_fit
from femspde.inference._saving.migration import warn_if_corrected
from femspde.inference._saving.safe_formula import require_safe
