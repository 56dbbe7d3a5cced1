"""The classes that a saved fit may hold, and the arguments that rebuild each."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from femspde import fields
from femspde._errors import InputError
from femspde._types import Array
from femspde.inference import _families, _fitting, _latent, _priors
from femspde.inference._saving.archive import Entry
from femspde.inference._saving.migration import saved_term
from femspde.linalg import Iterative, portable
from femspde.mesh import Mesh, cyclic_mesh, geometry_of
from femspde.mesh._charted import ChartedMesh
from femspde.mesh._mesh import mesh_of, network_of
from femspde.mesh._paths import Network

# The names are part of the file format, and so are these classes' argument names. The format also
# has "Model" and "JointModel", which a `LatentModel` is written as, and "Network" for such a mesh.
_CLASSES: dict[str, type] = {
    "Mesh": Mesh,
    "ChartedMesh": ChartedMesh,
    "TimeAxis": fields.TimeAxis,
    "Matern": fields.Matern,
    "LayeredMatern": fields.LayeredMatern,
    "DEMF": fields.DEMF,
    "AdvectionDiffusion": fields.AdvectionDiffusion,
    "MarkovPolynomial": fields.MarkovPolynomial,
    "Oscillating": fields.Oscillating,
    "Intrinsic": fields.Intrinsic,
    "Term": _latent.Term,
    "IID": _latent.IID,
    "Stations": _latent.Stations,
    "AR1": _latent.AR1,
    "RandomWalk": _latent.RandomWalk,
    "FieldWalk": _latent.FieldWalk,
    "Besag": _latent.Besag,
    "BYM2": _latent.BYM2,
    "Graph": _latent.Graph,
    "Gaussian": _families.Gaussian,
    "StudentT": _families.StudentT,
    "Gamma": _families.Gamma,
    "Tweedie": _families.Tweedie,
    "Poisson": _families.Poisson,
    "NegativeBinomial": _families.NegativeBinomial,
    "Binomial": _families.Binomial,
    "Bernoulli": _families.Bernoulli,
    "Beta": _families.Beta,
    "LogGaussian": _families.LogGaussian,
    "Transformed": _families.Transformed,
    "Censored": _families.Censored,
    "Weibull": _families.Weibull,
    "ZeroInflated": _families.ZeroInflated,
    "Delta": _families.Delta,
    "PointProcess": _families.PointProcess,
    "PCRange": _priors.PCRange,
    "PCSigma": _priors.PCSigma,
    "Normal": _priors.Normal,
    "LogNormal": _priors.LogNormal,
    "HalfNormal": _priors.HalfNormal,
    "GammaPrior": _priors.GammaPrior,
    "PCCorrelation": _priors.PCCorrelation,
    "PCMixing": _priors.PCMixing,
    "SciPyPrior": _priors.SciPyPrior,
    "FitOptions": _fitting.FitOptions,
    "Convergence": _fitting.Convergence,
    "Design": _fitting.IntegrationPoints,
    "ScatteredDesign": _fitting.ScatteredPoints,
    "Iterative": Iterative,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}


def describe(value: object) -> Entry:
    if isinstance(value, _latent.LatentModel):
        return _describe_model(value)
    if type(value) not in _NAMES:
        raise _unsaveable(type(value).__name__)
    name = _NAMES[type(value)]
    if isinstance(value, Mesh) and (network := network_of(value)):
        kept = {
            key: getattr(network, key) for key in ("corners", "pieces", "radius", "max_distance")
        }
        return Entry("Network", kept | {"n_nodes": value.n_nodes})
    if isinstance(value, fields.Field):
        return Entry(name, fields.block_of(value).arguments, value.params)
    if isinstance(value, _priors.SciPyPrior):
        return Entry(name, _scipy_arguments(value.distribution))
    return Entry(name, _arguments(value))


def _unsaveable(kind: str) -> InputError:
    return InputError(
        f"A fit with a {kind} cannot be saved: only femspde's own fields, families and priors, and "
        "the named distributions of scipy.stats, can, since loading runs no code from the file."
    )


def _arguments(value: object) -> Mapping[str, object]:
    if isinstance(value, ChartedMesh):
        return {"vertices": value.vertices, "cells": value.cells, **value.chart._asdict()}
    if isinstance(value, Mesh):
        return {
            "vertices": value.vertices,
            "cells": value.cells,
            "sphere": value.radius is not None,
            "period": geometry_of(value).period,
        }
    if isinstance(value, _latent.Term):
        return _latent.effect_of(value).arguments
    if isinstance(value, _families.Family):
        return _families.arguments_of(value)
    assert dataclasses.is_dataclass(value)
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _describe_model(model: _latent.LatentModel) -> Entry:
    common = {"priors": model.given_priors, "solver": portable(model.solver)}
    if model.parts:
        return Entry("JointModel", {"models": model.parts, **common})
    response = model.responses[""]
    own = {
        "formula": response.formula.text,
        "data": model.table(""),
        **vars(response.support),
        "fields": response.terms,
        "family": response.family,
        "offset": response.offset,
        "weights": response.reading.weights,
        "provenance": vars(response.provenance),
    }
    return Entry("Model", own | common)


def _scipy_arguments(frozen: object) -> Mapping[str, object]:
    from scipy import stats

    match frozen:
        case object(dist=stats.rv_continuous(name=str(name)) as kind, args=args, kwds=options):
            if type(kind) is type(getattr(stats, name, None)):
                return {"name": name, "args": args, "options": options}
    raise _unsaveable(f"prior of the kind {type(getattr(frozen, 'dist', frozen)).__name__}")


def _scipy_prior(
    name: str, args: Sequence[float], options: Mapping[str, float]
) -> _priors.SciPyPrior:
    from scipy import stats

    kind = getattr(stats, name)
    if not isinstance(kind, stats.rv_continuous):
        raise ValueError(f"{name!r} is not a distribution")
    return _priors.SciPyPrior(kind(*map(float, args), **{k: float(v) for k, v in options.items()}))


def _mesh(vertices: Array, cells: Array, sphere: bool, period: float | None) -> Mesh:
    if period is None:
        return Mesh(vertices, cells, sphere=sphere)
    return cyclic_mesh(np.append(vertices, vertices[0] + period))


CONSTRUCTORS: dict[str, Callable[..., object]] = {
    **_CLASSES,
    "Mesh": _mesh,
    "Network": lambda **arguments: mesh_of(Network(**arguments)),
    "DEMF": fields.saved_demf,
    "Matern": fields.saved_matern,
    "SciPyPrior": _scipy_prior,
    **{name: saved_term(kind) for name, kind in _CLASSES.items() if issubclass(kind, _latent.Term)},
}
