"""What a model consists of: responses, blocks, and the names of its parameters."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Params, Sparse
from femspde.fields import Areal, Block, Field, Parameter, checked_value, real
from femspde.inference._latent.effects import Effect
from femspde.inference._latent.hurdle import PRESENCE
from femspde.inference._latent.joining import aligned, shared_effect
from femspde.inference._latent.observations import ObservationModel
from femspde.inference._latent.predictor import LinearPredictor
from femspde.inference._latent.starts import at_slopes, block_starts, require_variation
from femspde.inference._latent.support import Support
from femspde.inference._priors import Hyperprior, MixingPrior, Normal, PCMixing, require_suitable
from femspde.linalg import SolverOption, portable

_START_LOADING = 0.5  # of the ratio of the two responses' spreads


class AttachedPrior(NamedTuple):
    """A parameter's prior, with the dimension of the space that a range is measured in."""

    prior: Hyperprior
    dim: int


class LatentModel:
    """Responses y | η, whose η = offset + A x share the latent x ~ N(0, blockdiag(Q₁, Q₂, …)⁻¹).

    Attributes:
        responses: By the prefix of their names: "" in a `Model`, and "zinc." in a joint one. A
            `Delta` has "" and "presence.", with the same rows.
        blocks: By the name of the field.
        names: For each block, {its own name for a parameter: the model's}.
        loadings: {(a later response, a block that it shares): the parameter that scales it there}.
        parameters: All of them, by the model's names.
        priors: Those of parameters. `given_priors` are the user's, the coefficients' among them.
        parts: The models that a joint one was made of.
    """

    def __init__(
        self,
        responses: Mapping[str, ObservationModel],
        priors: Mapping[str, Hyperprior],
        solver: SolverOption,
        parts: Mapping[str, "LatentModel"] | None = None,
    ) -> None:
        self.responses = dict(responses)
        self.given_priors = priors
        self.solver = solver
        self.parts = parts or {}
        self._owners: dict[str, str] = {}  # the first response that has each block
        self.effects: dict[str, Effect] = {}
        self.loadings: dict[tuple[str, str], str] = {}
        for prefix, response in responses.items():
            for name, effect in response.effects.items():
                self._add(prefix, name, effect)
        self.blocks = {
            name: effect.build([r.data for r in responses.values() if name in r.effects])
            for name, effect in self.effects.items()
        }
        self.names = {name: self._parameter_names(name) for name in self.blocks}
        self.parameters = self._declare()
        self.priors = self._attach(self._inherited_priors() | dict(priors))
        self.touched = self.predictor.touched  # which also reports points off the mesh

    @classmethod
    def joining(
        cls,
        parts: Mapping[str, "LatentModel"],
        priors: Mapping[str, Hyperprior],
        solver: SolverOption,
    ) -> "LatentModel":
        """The joint model of several that have one response each."""
        for name, part in parts.items():
            if not isinstance(name, str) or not name or "." in name:
                raise InputError(f"models: {name!r} cannot be a name. Use text without '.'.")
            if part.is_delta:
                raise InputError(
                    f"models: {name!r} has a Delta family, which is itself two responses. Join a "
                    "Bernoulli model of presence and a model of the positive rows instead."
                )
            for key in priors:
                if key.removeprefix(f"{name}.") in part.responses[""].formula.names:
                    raise InputError(
                        f"priors: give the prior of the coefficient {key!r} to its own Model."
                    )
        responses = {f"{name}.": part.responses[""] for name, part in parts.items()}
        return cls(aligned(responses), priors, solver, parts)

    @property
    def is_delta(self) -> bool:
        return "" in self.responses and PRESENCE in self.responses

    @property
    def observed(self) -> dict[str, ObservationModel]:
        """The responses that have rows of their own."""
        return {"": self.responses[""]} if self.is_delta else self.responses

    def table(self, prefix: str) -> pd.DataFrame:
        """A response's rows. Those of a `Delta` have the columns of both its parts."""
        data = self.responses[prefix].data
        if not self.is_delta:
            return data
        data = data.copy(deep=False)
        for response in self.responses.values():
            for name in response.data.columns.difference(data.columns, sort=False):
                data[name] = response.data[name].array
        return data

    def by_response(self, values: Array) -> dict[str, Array]:
        """One value for each row of all `observed` responses, as each response's."""
        if self.is_delta:
            return dict.fromkeys(self.responses, values)
        ends = np.cumsum([len(response.y) for response in self.responses.values()])
        return dict(zip(self.responses, np.split(values, ends[:-1]), strict=True))

    def __getstate__(self) -> dict[str, object]:
        state = {**vars(self), "solver": portable(self.solver)}
        state.pop("predictor", None)
        return state

    def _add(self, prefix: str, name: str, effect: Effect) -> None:
        if name not in self.effects:
            self.effects[name] = effect
            self._owners[name] = prefix
            return
        self.effects[name] = shared_effect(name, self.effects[name], effect)
        self.loadings[prefix, name] = f"{prefix}{name}.scale"

    # Parameters and priors

    def _parameter_names(self, name: str) -> dict[str, str]:
        own = self.blocks[name].parameters
        share = self.effects[name].share or {}
        if isinstance(share, str):
            other = self.blocks[_checks.one_of("share", share, self.blocks)]
            share = {local: share for local in own if local in other.parameters}
        for local, source in share.items():
            _checks.one_of(f"A parameter that {name!r} shares", local, own)
            _checks.one_of("share", source, set(self.blocks) - {name})
            offered = self.blocks[source].parameters
            _checks.one_of(f"A parameter taken from {source!r}", local, offered)
            onward = self.effects[source].share or {}
            if isinstance(onward, str) or local in onward:
                raise InputError(
                    f"{name!r} shares with {source!r}, which itself shares. Name the first."
                )
        return {local: f"{share.get(local, name)}.{local}" for local in own}

    def _declare(self) -> dict[str, Parameter]:
        declared = {
            full: self.blocks[name].parameters[local]
            for name, names in self.names.items()
            for local, full in names.items()
            if full == f"{name}.{local}"
        }
        for (prefix, name), full in self.loadings.items():
            owner = self.responses[self._owners[name]]
            ratio = (self.responses[prefix].spread or 1.0) / (owner.spread or 1.0)
            declared[full] = real(_START_LOADING * ratio, ratio)
        for prefix, response in self.responses.items():
            declared |= {f"{prefix}noise.{k}": p for k, p in response.family.parameters.items()}
        return declared

    def _inherited_priors(self) -> dict[str, Hyperprior]:
        return {
            f"{name}.{key}" if key.startswith("noise.") else key: attached.prior
            for name, part in self.parts.items()
            for key, attached in part.priors.items()
        }

    def _attach(self, priors: Mapping[str, Hyperprior]) -> dict[str, AttachedPrior]:
        coefficients = [p + name for p, r in self.responses.items() for name in r.formula.names]
        attached = {}
        for name, prior in priors.items():
            _checks.one_of("A name in priors", name, [*self.parameters, *coefficients])
            if name in coefficients:
                continue
            parameter = self.parameters[name]
            require_suitable(name, prior, parameter)
            block = next((b for own, b in self.blocks.items() if name.startswith(f"{own}.")), None)
            if isinstance(prior, PCMixing):
                areal = getattr(block, "base", block)
                if not (isinstance(areal, Areal) and name.endswith(".mixing")):
                    raise InputError(
                        f"priors[{name!r}] is a PCMixing, which is for a BYM2's mixing."
                    )
                prior = MixingPrior(prior, areal.distance)
            mesh = block.mesh if block and parameter.unit == "length" else None
            attached[name] = AttachedPrior(prior, 1 if mesh is None else mesh.dim)
        return attached

    # Values of the parameters

    @property
    def given(self) -> dict[str, float | None]:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    @cached_property
    def suggested(self) -> dict[str, float]:
        """The values that suit the data's scales, whatever start the user gave. A parameter of
        which the data say nothing beforehand keeps its given value."""
        for response in self.responses.values():
            require_variation(response)
        owners = {name: self.responses[prefix] for name, prefix in self._owners.items()}
        values = {name: value for name, value in self.given.items() if value is not None}
        values |= block_starts(self.blocks, owners, self.touched)
        for prefix, response in self.responses.items():
            values |= {f"{prefix}noise.{k}": value for k, value in response.start_params.items()}
        values = at_slopes(values, self.centres)
        return {name: values[name] for name in self.parameters}

    @cached_property
    def centres(self) -> dict[str, dict[str, float]]:
        """`Block.centres` at the data, by the model's names. A shared parameter has its owner's."""
        return {
            f"{name}.{local}": {self.names[name][slope]: mean for slope, mean in means.items()}
            for name, nodes in self.touched.items()
            for local, means in self.blocks[name].centres(nodes).items()
            if f"{name}.{local}" in self.parameters
        }

    def complete(self, params: Mapping[str, float] | None) -> dict[str, float]:
        """A value for every parameter: the caller's, the field's own, or a start from the data."""
        if params is not None and not hasattr(params, "items"):
            raise InputError("params must be a dict such as {'field.range': 0.3}.")
        values = self.given
        for name, value in ({} if params is None else params).items():
            _checks.one_of("A name in params", name, self.parameters)
            values[name] = checked_value(self.parameters[name], name, value)
        filled = {name: self.suggested[name] if v is None else v for name, v in values.items()}
        if lacking := {name: c for name, c in self.centres.items() if values[name] is None}:
            return at_slopes(filled, lacking, self.suggested)
        return filled

    def local(self, name: str, params: Params) -> dict[str, float]:
        """One block's values among the model's."""
        return {local: params[full] for local, full in self.names[name].items()}

    def fields(self, params: Params) -> dict[str, Field]:
        """The public fields, with these values."""
        return {
            name: field.with_params(**{own: params[self.names[name][own]] for own in field.params})
            for name, effect in self.effects.items()
            if (field := effect.field) is not None
        }

    def ceilings(self, params: Params) -> dict[str, float]:
        """Values above which rounding would swamp the likelihood."""
        found: dict[str, float] = {}
        for name, nodes in self.touched.items():
            own = self.blocks[name].ceilings(self.local(name, params), nodes)
            found |= {self.names[name][local]: ceiling for local, ceiling in own.items()}
        return found

    def advice(self, params: Params) -> list[str]:
        """What to change, where a mesh does not suit these values."""
        found = []
        for name, nodes in self.touched.items():
            block = self.blocks[name]
            local = self.local(name, params)
            messages = block.advice(local, nodes) + block.step_advice(local, self._busy_steps(name))
            found += [f"{name!r}: {message}" for message in messages]
        return found

    def target_advice(self, params: Params, touched: Mapping[str, Array]) -> list[str]:
        """The same, for new rows at these nodes."""
        return [
            f"{name!r}: {message}"
            for name, nodes in touched.items()
            for message in self.blocks[name].target_advice(
                self.local(name, params), nodes, self.touched[name]
            )
        ]

    def _busy_steps(self, name: str) -> Array | None:
        """For a block that is exact at its knots, the steps within which there are observations."""
        axis = self.blocks[name].axis
        if axis is None or not self.blocks[name].exact_steps:
            return None
        limits = [
            r.support.limits(axis, r.data) for r in self.responses.values() if name in r.effects
        ]
        return axis.steps_entered(np.hstack(limits))

    # The linear predictor

    def resolved(self, params: Params, moving: Sequence[str]) -> dict[str, Block]:
        """The blocks in the forms that suit these values. Only a changing ν has several."""
        forms = {}
        for name, block in self.blocks.items():
            varied = [local for local, full in self.names[name].items() if full in moving]
            forms[name] = block.resolve(self.local(name, params), varied)
        return forms

    @cached_property
    def predictor(self) -> LinearPredictor:
        """The one for the given values."""
        return LinearPredictor(self.responses, self.resolved(self.given, ()), self.loadings)

    # Other rows

    def _changed(
        self, responses: dict[str, ObservationModel], blocks: dict[str, Block]
    ) -> "LatentModel":
        other = copy.copy(self)  # which leaves out the predictor
        other.responses = responses
        other.blocks = blocks
        other.solver = self.solver
        vars(other).pop("suggested", None)
        return other

    def subset(
        self, rows: Mapping[str, Array], priors: Mapping[str, Mapping[str, Normal]]
    ) -> "LatentModel":
        """The same model of some rows of each response, with more priors of its coefficients."""
        responses = {key: r.subset(rows[key], priors[key]) for key, r in self.responses.items()}
        return self._changed(responses, self.blocks)

    def beyond(self, prefix: str, data: pd.DataFrame, support: Support) -> Array:
        """Whether each new row is at a time or a level that some block does not reach."""
        beyond = np.zeros(len(data), bool)
        for name, effect in self.responses[prefix].effects.items():
            beyond |= effect.beyond(self.blocks[name], data, support, self._busy_steps(name))
        return beyond

    def fresh(
        self,
        prefix: str,
        data: pd.DataFrame,
        support: Support,
        params: Params,
        names: Iterable[str],
    ) -> Sparse:
        """F, such that these blocks add F z to these rows' η beyond what their weights hold, as in
        new groups, for independent standard normal z."""
        response = self.responses[prefix]
        pieces = [sparse.csr_array((len(data), 0))]
        for name in names:
            effect = response.effects[name]
            if not (rows := effect.fresh(self.blocks[name], data, support)).nnz:
                continue
            sds = np.full(len(data), self.local(name, params)["sigma"])
            sds *= 1 if (multiplier := effect.multiplier(data)) is None else multiplier
            sds *= params[self.loadings[prefix, name]] if (prefix, name) in self.loadings else 1
            sds *= response.measures(data, support) if support.total else 1
            pieces.append(sparse.diags_array(sds) @ rows)
        return sparse.hstack(pieces, format="csr")

    def covering(self, prefix: str, data: pd.DataFrame, support: Support) -> "LatentModel":
        """The same model with its blocks continued to the times and levels of these rows."""
        effects = self.responses[prefix].effects.items()
        longer = {
            name: e.covering(self.blocks[name], data, support, self._busy_steps(name))
            for name, e in effects
        }
        return self._changed(self.responses, self.blocks | longer)
