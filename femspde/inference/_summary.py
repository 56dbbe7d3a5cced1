"""A posterior's summary, as text and for notebooks."""

import html
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from femspde.fields import Areal, is_built_in
from femspde.inference._families import Censored, Delta, Family, Transformed, ZeroInflated
from femspde.inference._fitting import VAGUE_SD, ParameterPosterior
from femspde.inference._latent import ObservationModel, Term
from femspde.inference._prediction import LatentPosterior


class Summary(str):
    """Text that prints as it reads, and that a notebook shows as tables."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def summarise(posterior: LatentPosterior, tables: Mapping[str, pd.DataFrame]) -> Summary:
    """The model and the fit, these tables under their titles, and any doubts and advice."""
    parameters = posterior.parameters
    responses = posterior.model.responses.values()
    terms = {name: term for r in reversed(responses) for name, term in r.terms.items()}
    facts = [_response_line(response) for response in responses]
    facts += [_field_line(name, terms[name], parameters) for name in posterior.model.blocks]
    facts += _fit_lines(posterior)
    filled = {title: table for title, table in tables.items() if len(table)}
    return _compose(facts, filled, [*parameters.doubts, *posterior.notes, *parameters.advice])


def _response_line(response: ObservationModel) -> str:
    counts = [f"{len(response.y):,} observations"]
    if unobserved := response.provenance.unobserved:
        counts.append(f"{unobserved:,} unobserved (missing response)")
    if dropped := response.provenance.dropped:
        counts.append(f"{dropped:,} dropped (other values missing)")
    if (limits := response.likelihood.limits(response.y, response.columns)) is not None:
        counts.append(f"{np.any(limits == response.y, axis=0).sum():,} censored")
    if response.reading.weights is not None:
        counts.append(f"weighted by {response.reading.weights}")
    return f"{response.formula.text}   [{family_name(response.family)}; {', '.join(counts)}]"


def family_name(family: Family) -> str:
    name = type(family).__name__
    if type(family) is Transformed:
        scale = family.transform
        return f"Gaussian after {scale if isinstance(scale, str) else f'Box–Cox {scale:g}'}"
    if isinstance(family, Censored | ZeroInflated | Delta):
        inner = family.positive if isinstance(family, Delta) else family.family
        return f"{name} {family_name(inner)}"
    link = getattr(family, "link", "logit") if is_built_in(family) else "logit"
    return name if link == "logit" else f"{name}, {link} link"


def _field_line(name: str, term: Term, parameters: ParameterPosterior) -> str:
    model = parameters.objective.model
    kind = type(model.effects[name].field if type(term) is Term else term).__name__
    shape = " × ".join(f"{size:,}" for size in model.blocks[name].shape)
    held = [
        f"{local} = {parameters.values[full]:g}"
        for local, full in model.names[name].items()
        if full not in parameters.shown
    ]
    if isinstance(block := model.blocks[name], Areal) and block.islands.any():
        held.append(f"{block.islands.sum():,} of them island(s)")
    return ", ".join([f"{name}: {kind} on {shape} nodes", *held])


def _fit_lines(posterior: LatentPosterior) -> list[str]:
    parameters = posterior.parameters
    central = posterior.central
    lines = []
    if central.assembly.system.has_logdet:
        method = central.method.upper() + ("" if central.assembly.quadratic else ", Laplace")
        line = f"Log-likelihood ({method}): {central.log_likelihood:.3f}"
        if probes := central.density.system.probes:
            line += f" ± {central.likelihood_error:.2g} (Monte Carlo, {probes} probes)"
        lines.append(line)
    if (report := parameters.convergence) is None:
        return [*lines, "Parameters as given, not fitted"]
    work = f"{report.iterations} iterations, {report.evaluations} evaluations"
    lines.append(f"Fit: {report.message} ({work})")
    if parameters.points is not None:
        count = len(parameters.mixture)
        lines.append(f"Integrated over {count} points; estimates are posterior means")
    if vague := ", ".join(parameters.objective.vague):
        lines.append(f"Vague priors (sd {VAGUE_SD:g} on the unbounded scale) stand in for {vague}")
    return lines


def _compose(
    facts: Sequence[str], tables: Mapping[str, pd.DataFrame], notes: Sequence[str]
) -> Summary:
    number = "{:.5g}".format
    texts = ["\n".join(facts)]
    pages = [f"<p>{'<br>'.join(map(html.escape, facts))}</p>"]
    for title, table in tables.items():
        texts.append(f"{title}\n{table.to_string(float_format=number)}")
        pages.append(f"<h4>{title}</h4>{table.to_html(escape=True, float_format=number)}")
    summary = Summary("\n\n".join([*texts, *notes]))
    summary.html = "".join([*pages, *(f"<p>{html.escape(note)}</p>" for note in notes)])
    return summary
