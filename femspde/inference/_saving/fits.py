"""What a saved fit holds of a posterior."""

import os
import zipfile
from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import TypeVar

from femspde import _limits
from femspde._errors import InputError
from femspde._types import FilePath
from femspde.fields import OverallScales, WhittleBlock
from femspde.inference._fitting import Objective, ParameterPosterior
from femspde.inference._laplace import Assemblies
from femspde.inference._latent import LatentModel, reopening
from femspde.inference._prediction import LatentPosterior
from femspde.inference._saving.archive import Reader, Writer
from femspde.inference._saving.classes import CONSTRUCTORS, describe
from femspde.inference._saving.safe_formula import require_safe

M = TypeVar("M")


def _scales(model: LatentModel) -> dict[str, OverallScales]:
    bases = {name: effect.base for name, effect in model.effects.items()}
    return {name: b.operator.scales for name, b in bases.items() if isinstance(b, WhittleBlock)}


def write_fit(posterior: LatentPosterior, path: FilePath) -> None:
    for response in posterior.model.responses.values():
        require_safe(response.formula.text)
    parameters = posterior.parameters
    central = posterior.central
    # No exact likelihood on the mesh would give this curvature again.
    is_own = parameters.monte_carlo is not None or parameters.mesh_free
    content = {
        "model": posterior.model,
        "params": parameters.objective.params,
        "options": parameters.options,
        "shown": parameters.shown,
        "convergence": parameters.convergence,
        "design": parameters.points,
        "vague": parameters.objective.vague,
        "unsettled": parameters.unsettled,
        "local_scales": [name for name, scales in _scales(posterior.model).items() if scales.local],
        "correct_mean": posterior.correct_mean,
        "automatic": posterior.automatic,
        "exact": posterior.exact,
        "warnings": posterior.warnings,
        "probes": parameters.objective.probes,
        "mesh_free": parameters.mesh_free,
        "monte_carlo": parameters.monte_carlo,
        "information": parameters.curvature if is_own else None,
        # A heavy-tailed family can have several modes; this is the one that was found.
        "mode": None if central.assembly.quadratic else central.mode,
    }
    Writer(describe).write(path, content, version("femspde"))


def read_fit(
    path: FilePath, models: Mapping[str, Callable[..., M]], assemblies_of: Callable[[M], Assemblies]
) -> tuple[M, LatentPosterior]:
    """The file's model, as made by the constructors in `models`, and its posterior."""
    if not os.path.isfile(path):
        raise InputError(f"path: there is no file {os.fspath(path)!r}.")
    _limits.enforce("file_bytes", os.path.getsize(path), "The file")
    try:
        with zipfile.ZipFile(path) as archive:
            reader = Reader(archive, {**CONSTRUCTORS, **models})
            with reopening(reader.version):
                content = reader.read()
        assemblies = assemblies_of(content["model"])
        for name, scales in _scales(assemblies.model).items():
            scales.local = name in content.get("local_scales", ())
        options = content["options"]
        params = assemblies.model.complete(content["params"])
        objective = Objective(assemblies, params, options.names, options.method)
        objective.vague = content["vague"]
        objective.warm = content["mode"]
        parameters = ParameterPosterior(
            objective, options, list(content["shown"]), content["convergence"], content["design"]
        )
        parameters.unsettled = content.get("unsettled", ())
        objective.probes = content.get("probes")
        parameters.monte_carlo = content.get("monte_carlo")
        parameters.mesh_free = content.get("mesh_free", False)
        if (information := content.get("information")) is not None:
            parameters.curvature = information
        automatic = content.get("automatic", False)
        posterior = LatentPosterior(
            parameters, None, content["correct_mean"], automatic, content.get("exact", False)
        )
        posterior.warnings = content.get("warnings", ())
        return content["model"], posterior
    except (InputError, MemoryError, PermissionError, Warning):
        raise
    except Exception as error:  # a damaged file can fail in any of the libraries that read it
        raise InputError(
            f"{os.fspath(path)!r} is not a saved fit, or is truncated or damaged "
            f"({type(error).__name__}: {error})."
        ) from error
