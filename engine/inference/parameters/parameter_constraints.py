"""Constraints on parameters, written as text such as 'lam >= mu' or 'a * c == 0.02'."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from popdesign.engine.errors import InputError, spelling

_OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_SIGNS = {ast.GtE: 1, ast.Gt: 1, ast.Eq: 1, ast.LtE: -1, ast.Lt: -1}


@dataclass(frozen=True)
class ParameterConstraint:
    """A parsed constraint. Its `slack` must be 0 for an equality, and otherwise 0 or more."""

    text: str
    comparison: ast.Compare

    @classmethod
    def parse(cls, text: str, names: list[str]) -> "ParameterConstraint":
        """Read a comparison of arithmetic on these names. The text is never run as code."""
        try:
            code = re.sub(r"\blambda\b", "Lambda", str(text).strip().replace("^", "**"))
            tree = ast.parse(code, mode="eval").body
            if not isinstance(tree, ast.Compare) or len(tree.ops) != 1:
                raise SyntaxError
            for node in ast.walk(tree):
                if isinstance(node, ast.Name) and node.id not in names:
                    node.id = spelling(node.id, names, "parameter")
            constraint = cls(text, tree)
            constraint.slack(dict.fromkeys(names, 1.0))
        except (SyntaxError, InputError, KeyError, ValueError, OverflowError, RecursionError):
            raise InputError(
                f"the constraint {text!r} cannot be read. Write one of >=, <= and == between sums "
                f"and products of numbers and {', '.join(names)}."
            ) from None
        return constraint

    @property
    def is_equality(self) -> bool:
        """Whether it is written with ==."""
        return isinstance(self.comparison.ops[0], ast.Eq)

    def slack(self, values: Mapping[str, Any]) -> Any:
        """The difference of the two sides, relative to their size."""
        sides = self.comparison.left, *self.comparison.comparators
        with np.errstate(all="ignore"):
            left, right = (_value(side, values) for side in sides)
            size = np.sqrt(left**2 + right**2) if np.all(left) and np.all(right) else 1.0
            return _SIGNS[type(self.comparison.ops[0])] * (left - right) / size

    def violation(self, values: Mapping[str, Any]) -> Any:
        """By how much the constraint is broken, or 0."""
        slack = self.slack(values)
        return np.abs(slack) if self.is_equality else np.maximum(-slack, 0)


def _value(node: ast.expr, values: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name(id=name):
            return np.asarray(values[name])
        case ast.UnaryOp(op=sign, operand=operand):
            return _OPERATIONS[type(sign)](_value(operand, values))
        case ast.BinOp(left=left, op=operation, right=right):
            return _OPERATIONS[type(operation)](_value(left, values), _value(right, values))
    raise SyntaxError
