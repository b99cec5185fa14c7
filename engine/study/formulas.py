"""Formulas such as `mu ~ dose * strain`, and the effects that they stand for.

formulaic parses them, and codes their factors and interactions. It would also run the Python in a
term. A formula is data, so each such expression is worked out here, from a few named functions.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.errors import InputError, suggest

TIME = "time"
HILL = "hill"
STEP = "step"
FACTOR = "C"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": operator.pos,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_EXAMPLE = "Write it like 'mu ~ dose + strain'."
_LONGEST = 300  # characters. Products of sums can otherwise ask for any number of terms.
_MOST_TERMS = 50


class Factor(NamedTuple):
    """One of the things that a term multiplies.

    Attributes:
        text: As it was written.
        kind: `HILL`, `STEP` or `FACTOR` for a call of those, and otherwise empty.
        node: The expression, or that call's first argument.
        setting: The call's other argument: the time of a step, or a factor's first level.
    """

    text: str
    kind: str
    node: ast.expr
    setting: Any = None

    @property
    def variables(self) -> list[str]:
        """The covariates that it names."""
        return list(_names(self.node))

    def evaluate(self, columns: Mapping[str, Any]) -> Any:
        """Its value in each row. Any but a plain name needs numbers."""
        with np.errstate(all="ignore"):
            values = _evaluated(self.node, columns)
        return 1.0 * (values >= self.setting) if self.kind == STEP else values


class Formula(NamedTuple):
    """The parameter that varies, and its terms beside the baseline."""

    text: str
    parameter: str
    terms: tuple[tuple[Factor, ...], ...]

    @classmethod
    def parse(cls, text: object) -> "Formula":
        """Refuses whatever is not a formula of covariates."""
        from formulaic import Formula as Parser
        from formulaic.errors import FormulaicError

        head, tilde, body = str(text).partition("~")
        if not (tilde and head.strip() and body.strip()) or len(body) > _LONGEST:
            raise InputError(f"{text!r} is not a formula. {_EXAMPLE}")
        if body.count("*") + body.count("^") > 6 or re.search(r"\)\s*(\*\*|\^)\s*\d\d", body):
            raise InputError(f"formula {text!r} has too many interactions. List those you need.")
        try:
            with warnings.catch_warnings(action="ignore"):
                parsed = [[(x.expr, x.eval_method.name) for x in t.factors] for t in Parser(body)]
            if [("1", "LITERAL")] not in parsed:
                raise InputError("it drops the baseline. Leave out the 0 or the -1.")
            parsed.remove([("1", "LITERAL")])
            if len(parsed) > _MOST_TERMS:
                raise InputError(f"it has over {_MOST_TERMS} terms. List those you need.")
            terms = tuple(tuple(_factor(*x) for x in term) for term in parsed)
        except InputError as error:
            raise InputError(f"formula {text!r}: {error}") from None
        except (FormulaicError, SyntaxError, AttributeError, TypeError, ValueError):
            raise InputError(f"formula {text!r} cannot be read. {_EXAMPLE}") from None
        return cls(str(text).strip(), head.strip(), terms)

    @classmethod
    def of_argument(cls, name: str) -> "Formula":
        """For a parameter of a model that is a covariate itself."""
        return cls(f"{name} ~ {name}", name, ((Factor(name, "", ast.Name(name)),),))

    @property
    def factors(self) -> list[Factor]:
        """Each once."""
        return list({factor.text: factor for term in self.terms for factor in term}.values())

    @property
    def variables(self) -> list[str]:
        """The covariates that it names."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))


def _factor(text: str, method: str) -> Factor:
    if method == "LOOKUP":
        return Factor(text, "", ast.Name(text))
    quoted = dict[str, str]()

    def plain(found: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}"] = found[1]
        return name

    node = ast.parse(re.sub(r"`([^`]*)`", plain, text), mode="eval").body
    for name in (x for x in ast.walk(node) if isinstance(x, ast.Name)):
        name.id = quoted.get(name.id, name.id)
    match node:
        case ast.Call(ast.Name("hill" | "C" as kind), [inner], []):
            factor = Factor(text, kind, inner)
        case ast.Call(ast.Name("C"), [inner, ast.Constant(str() | int() | float() as level)], []):
            factor = Factor(text, FACTOR, inner, level)
        case ast.Call(ast.Name("step"), [*inner, at], []) if len(inner) < 2 and not [*_names(at)]:
            when = float(_evaluated(at, {}))
            factor = Factor(text, STEP, inner[0] if inner else ast.Name(TIME), when)
        case _:
            factor = Factor(text, "", node)
    if not factor.variables:
        raise InputError(f"{text} names no covariate. Leave it out.")
    return factor


def _names(node: ast.expr) -> Iterator[str]:
    """The variables of an expression. It refuses what `_evaluated` could not work out."""
    if isinstance(node, ast.Name):
        yield node.id
    for part in _parts(node)[1]:
        yield from _names(part)


def _evaluated(node: ast.expr, columns: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Name):
        return columns[node.id]
    function, parts = _parts(node)
    return np.asarray(function(*(_evaluated(part, columns) for part in parts)), float)


def _parts(node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
    """The function that an expression applies, and its arguments."""
    match node:
        case ast.Name():
            return float, []
        case ast.Constant(int() | float() as value):
            return lambda: value, []
        case ast.UnaryOp(sign, inner) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [inner]
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [left, right]
        case ast.Compare(left, [test], [right]) if type(test) in _OPERATORS:
            return _OPERATORS[type(test)], [left, right]
        case ast.Call(ast.Name(name), [inner], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name], [inner]
        case ast.Call(ast.Name(name)) if name not in (*_FUNCTIONS, HILL, STEP, FACTOR):
            known = [*_FUNCTIONS, HILL, STEP, FACTOR]
            raise InputError(f"it has no function {name}. {suggest(name, known)}")
    raise InputError(
        f"{ast.unparse(node)} is not allowed. Use covariates, numbers, arithmetic, and calls such "
        "as log(x), hill(dose), step(2010) or C(strain, 'wild')."
    )
