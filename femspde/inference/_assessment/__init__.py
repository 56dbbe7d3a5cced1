"""How well a posterior predicts: scores, leave-one-out, information criteria, cross-validation."""

from femspde.inference._assessment.criteria import information_criteria
from femspde.inference._assessment.cross_validation import cross_validate
from femspde.inference._assessment.folds import forecast_folds, group_labels, make_folds
from femspde.inference._assessment.groups import leave_groups_out
from femspde.inference._assessment.loo import leave_one_out
from femspde.inference._assessment.observed import require_observations
from femspde.inference._assessment.replicates import residuals, simulate, with_new_fields
from femspde.inference._assessment.scores import (
    average_scores,
    by_horizon,
    compare,
    score,
    score_table,
)
