"""The formulas that a saved fit may hold: columns, arithmetic and known transforms."""

import ast
import re
from collections.abc import Iterator
from typing import Any

from femspde._errors import InputError

_TRANSFORMS = {"C", "I", "Q", "bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"}
_TRANSFORMS |= {"exp", "exp10", "exp2", "log", "log10", "log2", "abs"}
_NUMPY = """abs absolute arccos arcsin arcsinh arctan arctan2 cbrt ceil clip cos cosh deg2rad
    degrees e exp expm1 floor hypot log log10 log1p log2 maximum minimum pi power rad2deg radians
    sign sin sinh sqrt square tan tanh where"""
_ATTRIBUTES = {
    "np": set(_NUMPY.split()),
    "contr": {"SAS", "diff", "helmert", "poly", "sum", "treatment"},
}
_OPERATORS = (
    ast.Add,
    ast.Sub,
    ast.Mult,
    ast.Div,
    ast.FloorDiv,
    ast.Mod,
    ast.Pow,
    ast.BitAnd,
    ast.BitOr,
)
_PLAIN = (
    ast.Name,
    ast.Constant,
    ast.UnaryOp,
    ast.Compare,
    ast.List,
    ast.Tuple,
    ast.keyword,
    ast.Load,
    ast.unaryop,
    ast.cmpop,
    *_OPERATORS,
)
_MOST_COLUMNS = 1000  # of one spline or polynomial


def python_factors(side: Any) -> Iterator[tuple[ast.expr, dict[str, str]]]:
    """The syntax of each factor that formulaic would evaluate, with the aliases of quoted names."""
    from formulaic.utils.code import sanitize_variable_names

    for term in side:
        for factor in term.factors:
            if factor.eval_method.value == "python":
                aliases: dict[str, str] = {}
                yield (
                    ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval").body,
                    aliases,
                )


def _has(node: ast.AST, *kinds: type) -> bool:
    return any(isinstance(part, kinds) for part in ast.walk(node))


def _allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.attr in _ATTRIBUTES.get(node.value.id, ())
    if isinstance(node, ast.Call):
        named = [k.value for k in node.keywords if k.arg in ("df", "degree")]
        sizes = named + (
            node.args[1:2]
            if getattr(node.func, "id", "") in ("bs", "cc", "cr", "cs", "poly")
            else []
        )
        known = (
            isinstance(node.func, ast.Attribute) or getattr(node.func, "id", None) in _TRANSFORMS
        )
        return known and all(
            isinstance(s, ast.Constant) and isinstance(s.value, int) and s.value <= _MOST_COLUMNS
            for s in sizes
        )
    if isinstance(node, ast.BinOp):
        # Constants alone could be made to fill the memory: 9**9**9, or "a" * 10**12.
        sequences = any(
            isinstance(getattr(side, "value", None), str | bytes)
            or isinstance(side, ast.List | ast.Tuple)
            for side in (node.left, node.right)
        )
        base, exponent = (getattr(side, "value", None) for side in (node.left, node.right))
        small = (
            isinstance(base, int | float) and isinstance(exponent, int | float) and exponent <= 100
        )
        return not sequences and (not isinstance(node.op, ast.Pow) or _has(node, ast.Name) or small)
    return isinstance(node, _PLAIN)


def require_safe(text: Any) -> None:
    """Refuse a formula that could run code. It is only parsed, never evaluated."""
    import formulaic

    fault = None
    if (
        not isinstance(text, str)
        or len(text) > 20_000
        or re.search(r"\)\s*(\*\*|\^)[\s(]*([7-9]|\d\d)", text)
    ):
        fault = "an expansion this large"
    else:
        try:
            parsed: Any = formulaic.Formula(text)
            trees = [tree for side in (parsed.lhs, parsed.rhs) for tree, _ in python_factors(side)]
            fault = next(
                (
                    repr(ast.unparse(n) or type(n).__name__)
                    for tree in trees
                    for n in ast.walk(tree)
                    if not _allowed(n)
                ),
                None,
            )
        except Exception as error:  # whatever the parser makes of hostile text
            fault = f"this syntax ({type(error).__name__})"
    if fault:
        raise InputError(
            f"The formula {str(text)[:200]!r} is refused: a saved fit cannot hold {fault}, only "
            "columns, arithmetic and known transforms. Compute such a term as a column of the "
            "data."
        )
