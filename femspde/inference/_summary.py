"""A posterior's summary, as text and for notebooks."""

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from femspde.inference._objective import VAGUE_SD

if TYPE_CHECKING:
    from femspde.inference._posterior import Posterior


class Summary(str):
    """Text that prints as it reads, and that a notebook shows as tables."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _facts(posterior: "Posterior") -> list[str]:
    components = posterior._components
    estimates, structure = components.estimates, components.structure
    lines = []
    for response in structure.responses.values():
        counts = f"{len(response.y):,} observations"
        counts += (
            f", {response.unobserved:,} unobserved (missing response)"
            if response.unobserved
            else ""
        )
        counts += (
            f", {response.dropped:,} dropped (other values missing)" if response.dropped else ""
        )
        lines += [f"{response.formula.text}   [{type(response.family).__name__}; {counts}]"]
    for name, field in structure.fields.items():
        term = structure.terms[name]
        kind = type(term._field if type(term).__name__ == "Term" else term).__name__
        held = [
            f"{k} = {v:g}"
            for k, v in structure.local(name, estimates.values).items()
            if structure.names[name][k] not in estimates.shown
        ]
        lines += [
            ", ".join(
                [f"{name}: {kind} on {' × '.join(f'{n:,}' for n in field._shape)} nodes", *held]
            )
        ]
    method = estimates.options.method.upper() + (
        "" if components.central.engine.quadratic else ", Laplace"
    )
    if components.central.engine.solver_name != "iterative":
        lines += [f"Log-likelihood ({method}): {posterior.log_likelihood:.3f}"]
    if (report := estimates.convergence) is None:
        return [*lines, "Parameters as given, not fitted"]
    lines += [
        f"Fit: {report.message} ({report.iterations} iterations, {report.evaluations} evaluations)"
    ]
    if estimates.design is not None:
        lines += [f"Integrated over {len(estimates.mixture)} points; estimates are posterior means"]
    if vague := estimates.objective.vague:
        lines += [
            f"Vague priors (sd {VAGUE_SD:g} on the unbounded scale) stand in for {', '.join(vague)}"
        ]
    return lines


def _compose(
    facts: Sequence[str], tables: dict[str, pd.DataFrame], notes: Sequence[str]
) -> Summary:
    style = {"float_format": "{:.5g}".format}
    texts = [
        f"{title}\n{table.to_string(**style)}" for title, table in tables.items() if len(table)
    ]
    summary = Summary("\n\n".join(["\n".join(facts), *texts, *notes]))
    summary._html = "".join(
        [
            f"<p>{'<br>'.join(map(html.escape, facts))}</p>",
            *(
                f"<h4>{title}</h4>{table.to_html(escape=True, **style)}"
                for title, table in tables.items()
                if len(table)
            ),
            *(f"<p>{html.escape(note)}</p>" for note in notes),
        ]
    )
    return summary


def summarise(posterior: "Posterior") -> Summary:
    components = posterior._components
    tables = {"Parameters": posterior.parameter_table(), "Coefficients": posterior.coefficients}
    doubts = posterior.convergence.doubts if posterior.convergence else ()
    advice = components.structure.advice(components.estimates.values)
    return _compose(_facts(posterior), tables, [*doubts, *advice])
