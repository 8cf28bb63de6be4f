"""Evaluating simple MATLAB arithmetic on numbers and on the rows and columns of matrices.

Only what works element by element is understood. Anything else raises ValueError.
"""

import re
from collections.abc import Callable, Mapping
from math import pi

import numpy as np
from numpy.typing import NDArray

from pnpgrid.plant.grid.state import Array

_MAX_LENGTH = 400  # characters in an expression
_TOKEN = re.compile(
    r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][+-]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|\S"
)
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "acos": np.arccos,
}
_CONSTANTS = {"pi": pi, "Inf": np.inf, "inf": np.inf}
_OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}

Selection = tuple[NDArray[np.intp], ...]  # rows and columns, as NumPy's index of a matrix


class Expression:
    """One expression. Every value is a matrix, and a number is a matrix of one element."""

    def __init__(self, text: str, variables: Mapping[str, Array]) -> None:
        """Prepare to read `text`. The name of a variable may be like "mpc.bus"."""
        if len(text) > _MAX_LENGTH:
            raise ValueError
        self._tokens = _TOKEN.findall(text)[::-1]  # the next one is the last
        self._variables = variables
        self.work = 0  # elements that have been computed

    def value(self) -> Array:
        """Return the value of the whole expression."""
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            result = self._sum()
        self._expect("")
        return result

    def target(self) -> tuple[str, Selection]:
        """Read a part of a matrix, such as mpc.bus(:, 3). Return the matrix's name and the part."""
        name = self._tokens.pop()
        selection = self._selection(self._variables[name])
        self._expect("")
        return name, selection

    def _take(self, *choices: str) -> str:
        """Consume and return the next token if it is one of these. Otherwise return ""."""
        return str(self._tokens.pop()) if self._tokens and self._tokens[-1] in choices else ""

    def _expect(self, token: str) -> None:
        """Consume this token. "" stands for the end."""
        if (self._tokens.pop() if self._tokens else "") != token:
            raise ValueError

    def _apply(self, operator: str, left: Array, right: Array) -> Array:
        is_left_number, is_right_number = left.size == 1, right.size == 1
        # Without a dot, MATLAB would multiply, divide or raise whole matrices.
        by_element = {
            "*": is_left_number or is_right_number,
            "/": is_right_number,
            "^": is_left_number and is_right_number,
        }
        fits = is_left_number or is_right_number or len(left) == len(right)
        if not (by_element.get(operator, True) and fits):
            raise ValueError
        self.work += max(left.size, right.size)
        return _OPERATORS[operator[-1]](left, right)

    def _sum(self) -> Array:
        result = self._product()
        while operator := self._take("+", "-"):
            result = self._apply(operator, result, self._product())
        return result

    def _product(self) -> Array:
        result = self._signed(self._power)
        while operator := self._take("*", "/", ".*", "./"):
            result = self._apply(operator, result, self._signed(self._power))
        return result

    def _signed(self, read: Callable[[], Array]) -> Array:
        if sign := self._take("+", "-"):
            return -self._signed(read) if sign == "-" else self._signed(read)
        return read()

    def _power(self) -> Array:
        result = self._operand()
        while operator := self._take("^", ".^"):  # MATLAB reads a^b^c from the left
            result = self._apply(operator, result, self._signed(self._operand))
        return result

    def _operand(self) -> Array:
        token = self._tokens.pop()
        if token == "(":
            result = self._sum()
            self._expect(")")
        elif token in self._variables:
            result = self._variables[token]
            if self._tokens[-1:] == ["("]:
                result = result[self._selection(result)]
        elif token in _FUNCTIONS and self._tokens[-1:] == ["("]:
            result = _FUNCTIONS[token](self._operand())
        elif token[0].isalpha():
            result = np.array([[_CONSTANTS[token]]])
        else:
            result = np.array([[float(token)]])
        self.work += result.size
        return result

    def _selection(self, matrix: Array) -> Selection:
        self._expect("(")
        rows = self._indices(matrix.shape[0])
        self._expect(",")
        columns = self._indices(matrix.shape[1])
        self._expect(")")
        if len(rows) > matrix.shape[0] or len(columns) > matrix.shape[1]:
            raise ValueError
        return np.ix_(rows, columns)

    def _indices(self, size: int) -> list[int]:
        """Read ":", "3", "3:4" or "[PD, QD]". Return the indices, counted from 0."""
        if self._take(":"):
            return list(range(size))
        if not self._take("["):
            return self._range(size)
        indices = []
        while not self._take("]"):
            indices += self._range(size)
            self._take(",")
        return indices

    def _range(self, size: int) -> list[int]:
        first = self._index(size)
        return list(range(first, (self._index(size) if self._take(":") else first) + 1))

    def _index(self, size: int) -> int:
        number = float(size) if self._take("end") else self._operand().item()
        if not (1 <= number <= size and number.is_integer()):
            raise ValueError
        return int(number) - 1
