"""HTML in which all text is escaped unless it is `Markup`."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterable
from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from femspde._optional import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 130
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


class Markup(str):
    """Text that is already HTML."""


def joined(parts: Iterable[object]) -> Markup:
    return Markup("".join(p if isinstance(p, Markup) else html.escape(str(p)) for p in parts))


def tag(name: str, /, *parts: object, **attributes: object) -> Markup:
    """An element. In an attribute's name, "_" stands for "-", and at its end for nothing."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
    )
    end = "" if name in ("img", "meta", "link") else f"</{name}>"
    return Markup(f"<{name}{written}>{joined(parts)}{end}")


def section(title: str, *parts: object) -> Markup:
    return tag("section", tag("h2", title), *parts)


def items(lines: Iterable[object]) -> Markup:
    return tag("ul", *(tag("li", line) for line in lines))


def number(value: object, digits: int = 3) -> str:
    """Significant digits, with no exponent at ordinary sizes."""
    if not isinstance(value, float | np.floating):
        return (
            f"{value:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
            if isinstance(value, pd.Timestamp)
            else str(value)
        )
    if np.isnan(value):
        return "–"
    if 10 ** (digits - 1) <= abs(float(value)) < 1e12:
        return f"{value:,.0f}".replace("-", "−")
    return f"{value:.{digits}g}".replace("inf", "∞").replace("-", "−")


def table(rows: pd.DataFrame) -> Markup:
    head = tag("tr", *(tag("th", name) for name in rows.columns))
    body = (tag("tr", *(tag("td", number(v)) for v in row)) for row in rows.itertuples(index=False))
    return tag("div", tag("table", head, *body), class_="scrolls")


def image(figure: Figure, description: str, **attributes: object) -> Markup:
    """The figure, which is then closed. WebP is small, and keeps a map's colours smooth."""
    from PIL import Image  # it comes with matplotlib

    figure.set_dpi(DPI)
    canvas = require("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(figure)
    canvas.draw()
    pixels = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    require("matplotlib.pyplot", "plot").close(figure)
    stream = io.BytesIO()
    pixels.save(stream, "WEBP", quality=92, method=0)
    source = f"data:image/webp;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return tag(
        "img", src=source, alt=description, width=round(pixels.width * 100 / DPI), **attributes
    )


def document(title: str, *parts: object) -> str:
    style, script = (
        Markup(files(__package__).joinpath(name).read_text("utf-8"))
        for name in ("page.css", "page.js")
    )
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", style),
    )
    body = tag(
        "body", tag("h1", title), *parts, tag("div", id="readout", hidden=""), tag("script", script)
    )
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"
