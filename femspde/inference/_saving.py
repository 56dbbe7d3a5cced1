"""Saved fits. A file holds the model's ingredients and its estimates; loading factorises anew."""

import os
import zipfile
from importlib.metadata import version
from typing import Any

import numpy as np

from femspde import _limits, fields
from femspde._errors import InputError
from femspde.fields._times import TimeAxis
from femspde.inference import _counts, _family, _positive, _priors, _terms
from femspde.inference._archive import Reader, Writer
from femspde.inference._estimates import Estimates
from femspde.inference._fit import FitOptions
from femspde.inference._integrate import Design
from femspde.inference._model import JointModel, Model
from femspde.inference._objective import Objective
from femspde.inference._optimise import Convergence
from femspde.inference._point_pattern import PointProcess
from femspde.inference._posterior import Posterior
from femspde.inference._safe_formula import require_safe
from femspde.inference._targets import Components
from femspde.linalg import Iterative
from femspde.mesh import Mesh, cyclic_mesh

# The names are part of the file format, and so are these classes' argument names.
_CLASSES: dict[str, type] = {
    "Mesh": Mesh,
    "TimeAxis": TimeAxis,
    "Model": Model,
    "JointModel": JointModel,
    "FitOptions": FitOptions,
    "Convergence": Convergence,
    "Design": Design,
    "Iterative": Iterative,
    "Matern": fields.Matern,
    "DEMF": fields.DEMF,
    "AdvectionDiffusion": fields.AdvectionDiffusion,
    "MarkovPolynomial": fields.MarkovPolynomial,
    "Oscillating": fields.Oscillating,
    "Intrinsic": fields.Intrinsic,
    "Term": _terms.Term,
    "IID": _terms.IID,
    "AR1": _terms.AR1,
    "RandomWalk": _terms.RandomWalk,
    "Gaussian": _family.Gaussian,
    "StudentT": _family.StudentT,
    "Gamma": _positive.Gamma,
    "Tweedie": _positive.Tweedie,
    "PointProcess": PointProcess,
    "Poisson": _counts.Poisson,
    "NegativeBinomial": _counts.NegativeBinomial,
    "Binomial": _counts.Binomial,
    "Bernoulli": _counts.Bernoulli,
    "PCRange": _priors.PCRange,
    "PCSigma": _priors.PCSigma,
    "Normal": _priors.Normal,
    "LogNormal": _priors.LogNormal,
}


def _mesh(vertices: Any, cells: Any, sphere: bool, period: float | None) -> Mesh:
    return (
        Mesh(vertices, cells, sphere=sphere)
        if period is None
        else cyclic_mesh(np.append(vertices, vertices[0] + period))
    )


def _model(formula: Any, provenance: dict[str, Any], **arguments: Any) -> Model:
    require_safe(formula)
    model = Model(formula, **arguments)
    response = model._structure.responses[""]
    response.used, response.crs = provenance["used"], provenance["crs"]
    response.unobserved, response.dropped = provenance["unobserved"], provenance["dropped"]
    return model


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    components, estimates = posterior._components, posterior._estimates
    for response in components.structure.responses.values():
        require_safe(response.formula.text)
    content = {
        "model": posterior.model,
        "params": estimates.objective.params,
        "options": estimates.options,
        "shown": estimates.shown,
        "convergence": estimates.convergence,
        "design": estimates.design,
        "vague": estimates.objective.vague,
        "correct_mean": components.correct_mean,
        # A heavy-tailed family can have several modes; this is the one that was found.
        "mode": None if components.central.engine.quadratic else components.central.mode,
    }
    Writer(_CLASSES).write(path, content, version("femspde"))


def load(path: str | os.PathLike[str]) -> Posterior:
    """Read a fit that `Posterior.save` wrote. No code from the file is run."""
    if not os.path.isfile(path):
        raise InputError(f"path: there is no file {os.fspath(path)!r}.")
    _limits.enforce("file_bytes", os.path.getsize(path), "The file")
    try:
        with zipfile.ZipFile(path) as archive:
            content = Reader(archive, _CLASSES | {"Mesh": _mesh, "Model": _model}).read()
        model, options = content["model"], content["options"]
        objective = Objective(
            model._structure,
            model._structure.complete(content["params"]),
            options.names,
            options.method,
        )
        objective.vague, objective.warm = content["vague"], content["mode"]
        estimates = Estimates(
            objective, options, list(content["shown"]), content["convergence"], content["design"]
        )
        return Posterior(model, Components(estimates, None, content["correct_mean"]))
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # a damaged file can fail in any of the libraries that read it
        raise InputError(
            f"{os.fspath(path)!r} is not a saved fit, or is truncated or damaged "
            f"({type(error).__name__}: {error})."
        ) from error
