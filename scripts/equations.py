"""A hook for MkDocs: `math` blocks become MathML, which browsers draw with no script or font."""

import re

from latex2mathml.converter import convert

_BLOCK = re.compile(r"^```math\n(.*?)\n```$", re.DOTALL | re.MULTILINE)


def on_page_markdown(markdown: str, **_: object) -> str:
    return _BLOCK.sub(lambda found: f"<div>{convert(found[1], display='block')}</div>", markdown)
