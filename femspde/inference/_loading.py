"""Reading a saved fit back into the public classes."""

from collections.abc import Mapping
from typing import Any

from femspde._types import FilePath
from femspde.inference._latent import Provenance, reopened_version
from femspde.inference._model import JointModel, Model, assemblies_of
from femspde.inference._posterior import Posterior
from femspde.inference._saving import read_fit, require_safe, warn_if_corrected


def _model(formula: str, provenance: Mapping[str, Any], **arguments: Any) -> Model:
    require_safe(formula)
    model = Model(formula, **arguments)
    response = assemblies_of(model).model.responses[""]
    response.provenance = Provenance(**provenance)
    if reopened_version() == 1:
        warn_if_corrected(response, arguments["data"])
    return model


def load(path: FilePath) -> Posterior[Model]:
    """Read a fit that `Posterior.save` wrote. No code from the file is run.

    Args:
        path: The file, of this or any earlier release.

    Returns:
        The posterior, which factorises once at its first prediction.
    """
    return Posterior(*read_fit(path, {"Model": _model, "JointModel": JointModel}, assemblies_of))
