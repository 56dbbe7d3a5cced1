"""A fit with no choices to make.

stations ─► Frame ─► pilot: a range and a noise, with no mesh ─► mesh and knots ─► fit ─┐
                                                                    ▲ if they do not suit it ┘
"""

from femspde.inference._recipes.automatic.fit import fit_automatically, widths
from femspde.inference._recipes.automatic.frame import regional_margin
