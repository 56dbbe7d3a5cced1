"""R's spellings in a formula, which formulaic would refuse obscurely or read as something else."""

import ast
import itertools
import re

from femspde._errors import InputError

_SMOOTH = "add RandomWalk('x') to fields, or write bs(x, df=5); a surface is a Matern field"
_CALLS = {
    **dict.fromkeys(("s", "te", "ti", "t2", "lo"), f"For a smooth effect, {_SMOOTH}."),
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.character"), "Write C(column)."),
    "relevel": "Write C(column, contr.treatment('level')).",
    "offset": "Compute it as a column, and name that: Model(..., offset='column').",
    "f": "Add IID('g'), AR1('t'), RandomWalk('x') or a field to fields.",
    "ns": "Write cr(x, df=4, constraints='center') for a natural spline.",
    "cbind": "Make the successes the response, with family=Binomial(trials='column').",
    "as.numeric": "Convert the column first, with pandas.to_numeric.",
    "ifelse": "Write np.where(condition, a, b).",
    **{name: f"Write np.{name}(x)." for name in ("sqrt", "sin", "cos", "tan", "log1p")},
}
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_CALLED = re.compile(r"(?<![\w.])([A-Za-z][\w.]*)\(")


def refuse_r_spellings(text: str) -> None:
    from formulaic.parser.algos.tokenize import tokenize

    for name in _CALLED.findall(_QUOTED.sub("_", text)):
        if name in _CALLS:
            raise InputError(f"formula {text!r} has {name}(), which is R's. {_CALLS[name]}")
    for before, token in itertools.pairwise(tokenize(text)):
        if token.kind is not token.Kind.OPERATOR:
            continue
        if "|" in token.token:
            raise InputError(
                f"formula {text!r} has '|'. For group effects, add an IID term to fields: (1|g) is "
                "IID('g'), and (0 + x|g) is IID('g', by='x')."
            )
        if token.token.startswith(("^", "**")) and before.kind is not token.Kind.CONTEXT:
            raise InputError(
                f"formula {text!r} raises {before.token} to a power, which in a formula only "
                f"crosses it with itself. Write I({before.token}**2)."
            )


def refuse_caret(factor: str, tree: ast.expr) -> None:
    """In Python, x^2 is the exclusive or of two numbers' bits."""
    for node in ast.walk(tree):
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
            continue
        by_a_number = re.match(r"[-(]*\d", ast.unparse(node.right))
        if by_a_number and not isinstance(node.right, ast.Compare):
            raise InputError(
                f"In the formula, {factor} has '^', which is R's power. Write **, as I(x**2)."
            )
