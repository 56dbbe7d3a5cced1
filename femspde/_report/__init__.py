"""One HTML file that tells a reader what was mapped, how, and how far to trust it."""

from femspde._report.assemble import NEEDS, SUFFIXES, Extras, report, write_report
from femspde._report.maps import on_grid
