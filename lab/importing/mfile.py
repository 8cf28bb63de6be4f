"""Reading the data in a MATPOWER or MatACDC case file. It is a MATLAB program, but is never run.

A case file fills the fields of a structure `mpc`, such as the matrices `mpc.bus` and `mpc.branch`.
Many cases are written in kW and ohms, and statements at their end convert the columns to MW and per
unit. Such arithmetic is worked out here. Any other statement could change the data in an unknown
way, and is refused.

Within this module, ValueError means that a statement is not understood.
"""

import re
from itertools import islice

import numpy as np

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_CELLS, MAX_DGUS, MAX_LINES
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.plant.grid.state import Array

from .expressions import Expression
from .matpower_columns import COLUMN_NUMBERS
from .statements import statements

# The matrices that are read: the fewest columns and the most rows of each.
_SHAPES = {
    "bus": (10, MAX_DGUS),
    "gen": (9, MAX_DGUS),
    "branch": (11, MAX_LINES),
    "dcline": (3, MAX_LINES),
    "busdc": (8, MAX_DGUS),
    "convdc": (16, MAX_DGUS),
    "branchdc": (9, MAX_LINES),
}
_NUMBERS = ("baseMVA", "baseMVAac", "baseMVAdc", "dcpol")  # the fields that hold one number
_OTHER_NAMES = {"dcbus": "busdc", "dcconv": "convdc", "dcbranch": "branchdc", "pol": "dcpol"}
_MAX_COLUMNS = 100
_MAX_STATEMENTS = 2000
_MAX_WORK = 10 * MAX_CELLS  # elements that the arithmetic of one file may compute

_FUNCTION = re.compile(r"function\s+(?:mpc|\[(?P<outputs>[\w\s,]*)\])\s*=\s*\w+(\s*\(\s*\))?")
# A [matrix], a {cell array} or a 'string'.
_LITERAL = re.compile(r"\[(?P<matrix>[^\[\]]*+)\]|\{[^{}]*+\}|(?:'[^']*+')++")
_ROW = re.compile(r"[^;\n\s,][^;\n]*+")
_NAME = re.compile(r"[A-Za-z]\w*")


class CaseFile:
    """The matrices and numbers of a case file, after the arithmetic that the file asks for."""

    def __init__(self, text: str) -> None:
        """Read a file's text. Raise BadInputError for any statement that is not understood."""
        self.applied: list[str] = []  # each statement that changed a matrix, after its line
        self.unread: list[str] = []  # the fields that are not needed, such as mpc.gencost
        self._variables: dict[str, Array] = {}  # by their names in the file, such as "mpc.bus"
        self._names: dict[str, str] = {}  # that name, for each field that is needed
        self._outputs: list[str] = []  # of MatACDC's function, which has no structure
        self._work = 0
        for count, (line, statement) in enumerate(statements(text)):
            try:
                if count > _MAX_STATEMENTS or self._work > _MAX_WORK:
                    raise BadInputError("it has too many statements for a case of plain data")
                self._read_statement(line, statement)
            except BadInputError as error:
                raise BadInputError(f"line {line}: {error}") from None
            except (ValueError, LookupError, ArithmeticError, RecursionError):
                raise BadInputError(
                    f"line {line}: the statement {show(' '.join(statement[:200].split()))} is not "
                    "understood, and could change the data. Have MATPOWER write the case out as "
                    "plain numbers: savecase('plain.m', loadcase('NAME'))"
                ) from None

    def has(self, field: str) -> bool:
        """Return whether the file gives a field such as "busdc", with at least one value."""
        return field in self._names and self.matrix(field).size > 0

    def matrix(self, field: str) -> Array:
        """Return a field such as "bus", or raise BadInputError."""
        if field not in self._names:
            raise BadInputError(f"it has no mpc.{field}, as a case of MATPOWER's format 2 has")
        return self._variables[self._names[field]]

    def positive(self, field: str) -> float:
        """Return a number such as "baseMVA", or raise BadInputError unless it is above zero."""
        number = float(self.matrix(field).item())
        if not 0 < number < np.inf:
            raise BadInputError(f"its {self._names[field]} is not above zero")
        return number

    def _read_statement(self, line: int, statement: str) -> None:
        """Take the data from one statement, or check that the statement cannot change any data."""
        target, _, value = (part.strip() for part in statement.partition("="))
        if function := _FUNCTION.fullmatch(statement):
            if self._variables:  # a second function
                raise ValueError
            self._outputs = _NAME.findall(function["outputs"] or "")
        elif statement == "define_constants":
            for numbers in COLUMN_NUMBERS.values():
                self._variables |= {name: np.array([[k]], float) for name, k in numbers.items()}
        elif value in COLUMN_NUMBERS:  # such as [F_BUS, T_BUS, BR_R, BR_X] = idx_brch
            self._name_columns(target, list(COLUMN_NUMBERS[value].values()))
        elif re.fullmatch(r"mpc\.[\w.]+", target) or target in self._outputs:
            self._assign_field(target, value)
        elif _NAME.fullmatch(target) and target != "mpc":
            self._variables[target] = self._evaluate(value)
        elif statement != "end":
            self._assign_part(target, value)
            self.applied.append(f"line {line}, {' '.join(statement.split())}")

    def _name_columns(self, target: str, numbers: list[int]) -> None:
        names = target.strip("[]").replace(",", " ").split()
        if len(names) > len(numbers) or not all(map(_NAME.fullmatch, names)):
            raise ValueError
        for name, number in zip(names, numbers, strict=False):
            self._variables[name] = np.array([[number]], float)

    def _assign_field(self, target: str, value: str) -> None:
        """Read `mpc.name = value`. A field that is not needed must still hold plain data."""
        field = target.removeprefix("mpc.")
        field = _OTHER_NAMES.get(field, field)
        literal = _LITERAL.fullmatch(value)
        if field in _NUMBERS:
            self._variables[target] = np.array([[self._evaluate(value.strip("[]")).item()]])
        elif field in _SHAPES:
            if not literal or literal["matrix"] is None or field in self._names:
                raise ValueError
            self._variables[target] = self._read_matrix(target, literal["matrix"], *_SHAPES[field])
        elif field == "version":
            if value != "'2'":
                raise ValueError
            return
        else:
            if not literal:
                self._variables[target] = self._evaluate(value)
            self.unread.append(target)
            return
        self._names[field] = target

    def _assign_part(self, target: str, value: str) -> None:
        """Work out a statement such as mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3."""
        name, selection = Expression(target, self._variables).target()
        matrix, result = self._variables[name].copy(), self._evaluate(value)
        if result.size != 1 and result.shape != matrix[selection].shape:
            raise ValueError
        matrix[selection] = result
        self._variables[name] = matrix
        self._work += matrix.size

    def _evaluate(self, text: str) -> Array:
        expression = Expression(text, self._variables)
        result = expression.value()
        self._work += expression.work
        return result

    def _read_matrix(self, name: str, body: str, fewest_columns: int, most_rows: int) -> Array:
        """Return a matrix from the text between its brackets."""
        texts = [match[0] for match in islice(_ROW.finditer(body), most_rows + 1)]
        if len(texts) > most_rows:
            raise BadInputError(f"{name} has more than {most_rows:,} rows, which is the limit")
        rows: list[list[float]] = []
        for number, text in enumerate(texts, 1):
            cells = text.replace(",", " ").split(maxsplit=_MAX_COLUMNS)
            wanted = len(rows[0]) if rows else min(max(len(cells), fewest_columns), _MAX_COLUMNS)
            if len(cells) != wanted:
                raise BadInputError(f"row {number} of {name} has {len(cells)} values, not {wanted}")
            rows.append(list(map(self._number, cells)))
        return np.array(rows) if rows else np.empty((0, fewest_columns))

    def _number(self, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            self._work += 1000  # an expression takes as long as that many elements
            if self._work > _MAX_WORK:
                raise BadInputError("it has too much arithmetic for a case of plain data") from None
            return float(self._evaluate(cell).item())
