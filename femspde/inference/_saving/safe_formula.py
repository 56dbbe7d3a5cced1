"""The formulas that a saved fit may hold: columns, arithmetic and known transforms."""

import ast
import re

from femspde._errors import InputError
from femspde.inference._latent import python_factors

_BASES = {"bs", "cc", "cr", "cs", "poly"}  # whose second argument is a number of columns
_TRANSFORMS = _BASES | {"C", "I", "Q", "center", "scale", "standardize"}
_TRANSFORMS |= {"exp", "exp10", "exp2", "log", "log10", "log2", "abs"}
_NUMPY = """abs absolute arccos arcsin arcsinh arctan arctan2 cbrt ceil clip cos cosh deg2rad
    degrees e exp expm1 floor hypot log log10 log1p log2 maximum minimum pi power rad2deg radians
    sign sin sinh sqrt square tan tanh where"""
_ATTRIBUTES = {
    "np": set(_NUMPY.split()),
    "contr": {"SAS", "diff", "helmert", "poly", "sum", "treatment"},
}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_LOGIC = (ast.BitAnd, ast.BitOr, ast.Compare, ast.cmpop, ast.UnaryOp, ast.unaryop)
_VALUES = (ast.Name, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load)
_MOST_COLUMNS = 1000  # of one spline or polynomial
_HIGHEST_EXPONENT = 100  # of a constant
_LONGEST_TEXT = 20_000
_HUGE_EXPANSION = re.compile(r"\)\s*(\*\*|\^)[\s(]*([7-9]|\d\d)")  # (a + b + …)**7 and beyond


def require_safe(text: object) -> None:
    """Refuse a formula that could run code. It is only parsed, never evaluated."""
    if fault := _fault(text):
        raise InputError(
            f"The formula {str(text)[:200]!r} is refused: a saved fit cannot hold {fault}, only "
            "columns, arithmetic and known transforms. Compute such a term as a column of the "
            "data."
        )


def _fault(text: object) -> str | None:
    import formulaic

    if not isinstance(text, str) or len(text) > _LONGEST_TEXT or _HUGE_EXPANSION.search(text):
        return "an expansion this large"
    try:
        parsed = formulaic.Formula(text)
        sides = (parsed.lhs, parsed.rhs)
        trees = [tree for side in sides for tree, _ in python_factors(side)]
        for node in (node for tree in trees for node in ast.walk(tree)):
            if not _allowed(node):
                return repr(ast.unparse(node) or type(node).__name__)
    except Exception as error:  # whatever the parser makes of hostile text
        return f"this syntax ({type(error).__name__})"
    return None


def _allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.attr in _ATTRIBUTES.get(node.value.id, ())
    if isinstance(node, ast.Call):
        return _allowed_call(node)
    if isinstance(node, ast.BinOp):
        return _allowed_operation(node)
    return isinstance(node, _ARITHMETIC + _LOGIC + _VALUES)


def _constant(node: ast.AST) -> object:
    return getattr(node, "value", None)


def _allowed_call(call: ast.Call) -> bool:
    name = getattr(call.func, "id", None)
    sizes = [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
    if name in _BASES:
        sizes += call.args[1:2]
    small = all(isinstance(n, int) and n <= _MOST_COLUMNS for n in map(_constant, sizes))
    return small and (isinstance(call.func, ast.Attribute) or name in _TRANSFORMS)


def _allowed_operation(operation: ast.BinOp) -> bool:
    """Constants alone could be made to fill the memory: 9**9**9, or "a" * 10**12."""
    for side in (operation.left, operation.right):
        if isinstance(side, ast.List | ast.Tuple) or isinstance(_constant(side), str | bytes):
            return False
    reads_a_column = any(isinstance(node, ast.Name) for node in ast.walk(operation))
    if reads_a_column or not isinstance(operation.op, ast.Pow):
        return True
    base = _constant(operation.left)
    exponent = _constant(operation.right)
    numbers = isinstance(base, int | float)
    return numbers and isinstance(exponent, int | float) and exponent <= _HIGHEST_EXPONENT
