"""What a model consists of: responses, fields, and the names of its parameters."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Params
from femspde.fields import _diagnosis
from femspde.fields._field import Field
from femspde.fields._parameter import Parameter, real
from femspde.inference._engine import Engine
from femspde.inference._priors import Hyperprior, Normal, PCRange
from femspde.inference._response import Response
from femspde.inference._support import Support
from femspde.inference._terms import Term
from femspde.linalg import TimeSplit

_KEPT_ENGINES = 3


class Structure:
    """Responses are keyed by the prefix of their names: "" in a `Model`, "zinc." in a joint one."""

    def __init__(
        self, responses: Mapping[str, Response], priors: Mapping[str, Any], solver: Any
    ) -> None:
        self.responses, self.solver = dict(responses), solver
        self.terms: dict[str, Term] = {}
        self.owners: dict[str, str] = {}  # the first response that has each field
        self.scales: dict[tuple[str, str], str] = {}  # (later response, field): parameter
        for prefix, response in responses.items():
            for name, term in response.terms.items():
                first = self.terms.setdefault(name, term)
                if self.owners.setdefault(name, prefix) != prefix:
                    if first._field is not term._field or first._levels != term._levels:
                        raise InputError(
                            f"Two models have different fields called {name!r}. Use one object to "
                            "share a field, and different names to keep them apart."
                        )
                    self.scales[prefix, name] = f"{prefix}{name}.scale"
        self.fields: dict[str, Field] = {
            name: term._build([r.data for r in responses.values() if name in r.terms])
            for name, term in self.terms.items()
        }
        self.names = {name: self._parameter_names(name) for name in self.fields}
        self.parameters = self._declare()
        self.priors = self._hyperpriors(priors)
        self._engines: dict[tuple[Field, ...], Engine] = {}
        self.touched = self.engine(self.given(), ()).touched  # also reports points off the mesh

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_engines": {}, "solver": self.portable_solver}

    @property
    def portable_solver(self) -> Any:
        """A Dask client can neither be saved nor sent to its own workers."""
        return "auto" if isinstance(self.solver, TimeSplit) else self.solver

    def _parameter_names(self, name: str) -> dict[str, str]:
        """{the field's own name for a parameter: the model's}."""
        own, share = self.fields[name]._parameters, self.terms[name]._share
        if isinstance(share, str):
            other = self.fields[_checks.one_of("share", share, self.fields)]
            share = {local: share for local in own if local in other._parameters}
        for local, source in (share or {}).items():
            _checks.one_of(f"A parameter that {name!r} shares", local, own)
            _checks.one_of("share", source, set(self.fields) - {name})
            _checks.one_of(
                f"A parameter taken from {source!r}", local, self.fields[source]._parameters
            )
            onward = self.terms[source]._share
            if isinstance(onward, str) or local in (onward or {}):
                raise InputError(
                    f"{name!r} shares with {source!r}, which itself shares. Name the first."
                )
        return {local: f"{(share or {}).get(local, name)}.{local}" for local in own}

    def _declare(self) -> dict[str, Parameter]:
        declared = {
            full: self.fields[name]._parameters[local]
            for name, names in self.names.items()
            for local, full in names.items()
            if full == f"{name}.{local}"
        }
        for (prefix, name), full in self.scales.items():
            spreads = [self.responses[key].spread or 1.0 for key in (prefix, self.owners[name])]
            declared[full] = real(0.5 * spreads[0] / spreads[1], spreads[0] / spreads[1])
        for prefix, response in self.responses.items():
            declared |= {f"{prefix}noise.{k}": p for k, p in response.family._parameters.items()}
        return declared

    def _hyperpriors(self, priors: Mapping[str, Any]) -> dict[str, tuple[Hyperprior, int]]:
        """Each parameter's prior, with the dimension of the space that a range is measured in."""
        coefficients = [p + name for p, r in self.responses.items() for name in r.formula.names]
        found = {}
        for name, prior in priors.items():
            if (
                _checks.one_of("A name in priors", name, [*self.parameters, *coefficients])
                in coefficients
            ):
                continue
            parameter = self.parameters[name]
            if not isinstance(prior, Hyperprior):
                raise InputError(
                    f"priors[{name!r}] must be a prior such as PCRange, not {prior!r}."
                )
            if parameter.lower < 0 and not isinstance(prior, Normal):
                raise InputError(
                    f"priors[{name!r}] must be Normal, since the parameter can be negative."
                )
            if isinstance(prior, PCRange) and parameter.unit not in ("length", "time"):
                raise InputError(
                    f"priors[{name!r}] is a PCRange, but the parameter is not a range."
                )
            in_space = parameter.unit == "length" and name.split(".")[0] in self.fields
            found[name] = prior, self.fields[name.split(".")[0]].mesh.dim if in_space else 1
        return found

    def given(self) -> dict[str, Any]:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    def local(self, name: str, params: Params) -> dict[str, Any]:
        return {local: params[full] for local, full in self.names[name].items()}

    def complete(self, params: Any) -> dict[str, float]:
        """A value for every parameter: the caller's, the field's own, or a start from the data."""
        if params is not None and not hasattr(params, "items"):
            raise InputError("params must be a dict such as {'field.range': 0.3}.")
        values = self.given()
        for name, value in ({} if params is None else params).items():
            _checks.one_of("A name in params", name, self.parameters)
            values[name] = self.parameters[name]._check(name, value)
        if None in values.values():
            values = self.starts() | {name: v for name, v in values.items() if v is not None}
        return {name: values[name] for name in self.parameters}

    def require_variation(self) -> None:
        for response in self.responses.values():
            if response.family._identity and response.coefficients.explained_exactly:
                few = len(response.y) <= response.coefficients.flat.sum()
                cause = (
                    "constant" if np.ptp(response.y) == 0 else "an exact function of the covariates"
                )
                raise InputError(
                    f"data has too few rows: {len(response.y)} observed."
                    if few
                    else f"The response of {response.formula.text!r} is {cause}: nothing to fit."
                )

    def starts(self) -> dict[str, float]:
        self.require_variation()
        values: dict[str, float] = {}
        ranges: list[float] = []
        for name, field in self.fields.items():
            response, term = self.responses[self.owners[name]], self.terms[name]
            multiplier = term._multiplier(response.data)
            size = 1.0 if multiplier is None else float(np.sqrt(np.mean(multiplier**2))) or 1.0
            scales = {"response": response.spread * math.sqrt(0.75 / len(response.terms)) / size}
            if name in self.touched:
                extent = np.linalg.norm(np.ptp(field.mesh.vertices[self.touched[name]], axis=0))
                edge = _diagnosis.typical_edge(field.mesh, self.touched[name])
                length = max(3 * edge, math.sqrt(edge * extent) * 1.5)
                # Fields that start alike would stay alike.
                while (
                    term._spatial
                    and term._share is None
                    and any(0.5 < length / r < 2 for r in ranges)
                ):
                    length *= 2
                scales["length"] = length
                ranges += [length] * term._spatial
            if field._axis is not None:
                steps = field._axis.steps
                scales["time"] = 1.5 * max(
                    2 * np.median(steps), math.sqrt(np.median(steps) * steps.sum())
                )
            values |= {f"{name}.{local}": float(v) for local, v in field._start(scales).items()}
        for prefix, response in self.responses.items():
            start = response.family._start(response.y, response.columns, response.noise)
            values |= {f"{prefix}noise.{local}": v for local, v in start.items()}
        return values

    def engine(self, params: Params, moving: Sequence[str]) -> Engine:
        """The engine for the layouts that these values need. Only a changing ν needs several."""
        fields = {
            name: field._resolve(
                self.local(name, params),
                [k for k, full in self.names[name].items() if full in moving],
            )
            for name, field in self.fields.items()
        }
        key = tuple(fields.values())
        if key not in self._engines:
            self._engines = dict(list(self._engines.items())[1 - _KEPT_ENGINES :])
            self._engines[key] = Engine(self, fields)
        return self._engines[key]

    def changed(self, **parts: Any) -> "Structure":
        other = copy.copy(self)
        vars(other).update(parts, _engines={}, solver=self.solver)
        return other

    def beyond(self, prefix: str, data: pd.DataFrame, support: Support) -> Any:
        terms = self.responses[prefix].terms.items()
        masks = [term._beyond(self.fields[name], data, support) for name, term in terms]
        return np.any([np.zeros(len(data), bool), *masks], axis=0)

    def covering(self, prefix: str, data: pd.DataFrame, support: Support) -> "Structure":
        """The same model with its fields continued to the times and levels of these rows."""
        terms = self.responses[prefix].terms.items()
        longer = {name: term._covering(self.fields[name], data, support) for name, term in terms}
        return self.changed(fields=self.fields | longer)

    def ceilings(self, params: Params) -> dict[str, float]:
        return {
            self.names[name][local]: ceiling
            for name, nodes in self.touched.items()
            for local, ceiling in self.fields[name]
            ._ceilings(self.local(name, params), nodes)
            .items()
        }

    def advice(self, params: Params) -> list[str]:
        return [
            f"{name!r}: {message}"
            for name, nodes in self.touched.items()
            for message in self.fields[name]._diagnose(self.local(name, params), nodes)
        ]
