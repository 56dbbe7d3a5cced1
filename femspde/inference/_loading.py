"""Reading a saved fit back into the public classes."""

from collections.abc import Mapping
from typing import Any

from femspde._types import FilePath
from femspde.inference._families import Delta
from femspde.inference._latent import Provenance, reopened_version
from femspde.inference._model import JointModel, Model, assemblies_of
from femspde.inference._posterior import Posterior
from femspde.inference._saving import read_fit, require_safe, warn_if_corrected


def _model(formula: str, provenance: Mapping[str, Any], **arguments: Any) -> Model:
    require_safe(formula)
    family = arguments.get("family")
    if isinstance(family, Delta) and family.formula is not None:
        require_safe(f"y ~ {family.formula.rpartition('~')[2]}")
    model = Model(formula, **arguments)
    responses = assemblies_of(model).model.responses
    for response in responses.values():
        response.provenance = Provenance(**provenance)
    if reopened_version() == 1:
        warn_if_corrected(responses[""], arguments["data"])
    return model


def load(path: FilePath) -> Posterior[Model]:
    """Read a fit that `Posterior.save` wrote. No code from the file is run.

    Args:
        path: The file, of this or any earlier release.

    Returns:
        The posterior, which factorises once at its first prediction.
    """
    return Posterior(*read_fit(path, {"Model": _model, "JointModel": JointModel}, assemblies_of))
