"""Reading the data in a MATPOWER case file. The file is a MATLAB program, but it is never run.

A case file fills the fields of a structure `mpc`, such as the matrices `mpc.bus` and `mpc.branch`.
MATPOWER's cases of distribution grids are written in kW and ohms. Statements at the end of such a
file convert the numbers to MW and per unit. Those statements are recognised, and are applied here.
Any other computation could change the data in an unknown way, and is refused.

Within this module, ValueError means that a statement is not understood.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator

import numpy as np

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.plant.grid.state import Array

from .matpower_columns import BASE_KV, BR_R, BR_X, PD, QD

_MIN_COLUMNS = {"bus": 10, "gen": 9, "branch": 11, "dcline": 3}  # of the matrices that are read
# A file may call these functions to name its columns. It must use the usual names, in this order.
_COLUMN_NAMES = {
    "idx_bus": "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV",
    "idx_brch": "F_BUS T_BUS BR_R BR_X",
}
_VARIABLES = ("Vbase", "Sbase", "pf")  # those that the conversions use
_MAX_EXPRESSION = 200  # characters

_TOKEN = re.compile(
    r"""
    (?P<ignored>
        ^[ \t]*%\{[ \t]*\n.*?^[ \t]*%\}[ \t]*$  # a block comment
      | %[^\n]*                                 # a comment
      | \.\.\.[^\n]*\n                          # three dots, which continue a line
    )
    | (?<![\w)\]}.'])'[^'\n]*'                  # a string; directly after a value, ' is a transpose
    | "[^"\n]*"                                 # a string
    | [\[\](){};\n]                             # a bracket, or the end of a statement or row
    | [^%'"\[\](){};\n.]+                       # characters without a special meaning
    | .                                         # any other single character
    """,
    re.MULTILINE | re.DOTALL | re.VERBOSE,
)
_WITHOUT_EFFECT = re.compile(r"function\s+mpc\s*=\s*\w+(\s*\(\s*\))?|define_constants|end")
# A [matrix], a {cell array} or a 'string'.
_LITERAL = re.compile(r"\[(?P<matrix>[^\[\]]*)\]|\{[^{}]*\}|'[^']*'")
_FIRST_BASE_KV = re.compile(r"mpc\.bus\(\s*1\s*,\s*BASE_KV\s*\)")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield (the number of its first line, its text without comments) for each statement."""
    tokens: list[str] = []
    open_brackets, line = 0, 1
    first_line = None  # of the current statement; None while that statement is blank
    for match in _TOKEN.finditer(text + "\n"):
        token = match[0]
        if open_brackets <= 0 and token in (";", "\n"):
            if first_line:
                yield first_line, "".join(tokens).strip()
            tokens, first_line = [], None
        elif match["ignored"]:
            tokens.append(" ")
        else:
            if token in ("[", "(", "{"):
                open_brackets += 1
            elif token in ("]", ")", "}"):
                open_brackets -= 1
            tokens.append(token)
            if first_line is None and token.strip():
                first_line = line
        line += token.count("\n")
    if first_line:
        raise BadInputError(
            f"line {first_line}: a bracket is never closed, so the file may be cut short"
        )


def _evaluate(node: ast.expr, variables: dict[str, float]) -> float:
    """Return the value of a parsed expression of numbers, variables, operators and sqrt."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Name(id=name):
            return variables[name]
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_evaluate(left, variables), _evaluate(right, variables))
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_evaluate(operand, variables))
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument], keywords=[]):
            return math.sqrt(_evaluate(argument, variables))
    raise ValueError


def _number(text: str, variables: dict[str, float]) -> float:
    """Return the value of a number or of simple arithmetic. Raise ValueError for anything else."""
    try:
        return float(text)
    except ValueError:
        pass
    try:
        # Python's parser reads the arithmetic. But a^b^c is refused, because MATLAB reads it from
        # the left and Python from the right.
        if len(text) > _MAX_EXPRESSION or text.count("^") > 1:
            raise ValueError
        expression = ast.parse(text.strip().replace("^", "**"), mode="eval")
        return _evaluate(expression.body, variables)
    except (SyntaxError, KeyError, ArithmeticError):
        raise ValueError from None


def _matrix(name: str, body: str) -> Array:
    """Return the matrix `mpc.name` from the text between its brackets."""
    all_rows = (row.replace(",", " ").split() for row in re.split(r"[;\n]", body))
    rows = [cells for cells in all_rows if cells]
    for number, cells in enumerate(rows, 1):
        if len(cells) != len(rows[0]) or len(cells) < _MIN_COLUMNS[name]:
            wanted = max(len(rows[0]), _MIN_COLUMNS[name])
            raise BadInputError(f"row {number} of mpc.{name} has {len(cells)} values, not {wanted}")
    if not rows:
        return np.empty((0, _MIN_COLUMNS[name]))
    return np.array([[_number(cell, {}) for cell in cells] for cells in rows])


def _compact(statement: str) -> str:
    """Return a statement without spaces. A space between two names becomes a comma."""
    return re.sub(r"\s+", "", re.sub(r"(?<=\w)\s+(?=\w)", ",", statement))


class CaseFile:
    """The matrices and numbers of a case file, after the conversions that the file asks for."""

    def __init__(self, text: str) -> None:
        """Read a file's text. Raise BadInputError for any statement that is not understood."""
        self.matrices: dict[str, Array] = {}  # "bus", "gen", "branch" and perhaps "dcline"
        self.numbers: dict[str, float] = {}  # baseMVA, and the file's variables
        self.conversions: list[str] = []  # each conversion that was applied, in words
        for line, statement in _statements(text):
            try:
                self._read_statement(statement)
            except BadInputError as error:
                raise BadInputError(f"line {line}: {error}") from None
            except (ValueError, LookupError, ArithmeticError):
                raise BadInputError(
                    f"line {line}: the statement {show(' '.join(statement.split()))} is not "
                    "understood, and could change the data. Have MATPOWER write the case out as "
                    "plain numbers: savecase('plain.m', loadcase('NAME'))"
                ) from None
        if missing := {"bus", "gen", "branch", "baseMVA"} - {*self.matrices, *self.numbers}:
            raise BadInputError(
                f"it has no mpc.{min(missing)}, as a case of MATPOWER's format 2 has"
            )

    def _read_statement(self, statement: str) -> None:
        """Take the data from one statement, or check that the statement cannot change any data."""
        target, _, value = (part.strip() for part in statement.partition("="))
        if _WITHOUT_EFFECT.fullmatch(statement):
            if self.matrices and statement.startswith("function"):  # a second function
                raise ValueError
        elif value in _COLUMN_NAMES:  # such as [F_BUS, T_BUS, BR_R, BR_X] = idx_brch
            names = " ".join(re.findall(r"\w+", target))
            if not names.startswith(_COLUMN_NAMES[value]):
                raise ValueError
        elif re.fullmatch(r"mpc\.\w+", target):
            self._assign_field(target.removeprefix("mpc."), value)
        elif target in _VARIABLES:
            self.numbers[target] = self._scalar(value)
        else:
            self._apply_conversion(_compact(statement))

    def _assign_field(self, name: str, value: str) -> None:
        """Read `mpc.name = value`. A field that is not needed must still have a literal value."""
        if name == "baseMVA":
            self.numbers[name] = self._scalar(value)
            return
        literal = _LITERAL.fullmatch(value)
        is_assigned_twice = name in self.matrices
        is_other_version = name == "version" and value != "'2'"
        if not literal or is_assigned_twice or is_other_version:
            raise ValueError
        if name in _MIN_COLUMNS:
            self.matrices[name] = _matrix(name, literal["matrix"] or "")

    def _scalar(self, text: str) -> float:
        """Evaluate an expression. It may use variables, mpc.baseMVA and mpc.bus(1, BASE_KV)."""
        # `_number` knows only plain variables, so those two fields are given plain names.
        text = _FIRST_BASE_KV.sub("first_kv", text.replace("mpc.baseMVA", "baseMVA"))
        variables = dict(self.numbers)
        if "first_kv" in text:
            variables["first_kv"] = self.matrices["bus"][0, BASE_KV]
        return _number(text, variables)

    def _apply_conversion(self, statement: str) -> None:
        """Apply one of the known statements that convert the units of a matrix.

        BR_R and BR_X are the columns of a branch's resistance and reactance. PD and QD are those of
        a bus's active and reactive load. `pf` is the power factor.
        """
        bus, numbers = self.matrices["bus"], self.numbers
        match statement.replace("./", "/").replace("/1000", "/1e3"):
            case "mpc.branch(:,[BR_R,BR_X])=mpc.branch(:,[BR_R,BR_X])/(Vbase^2/Sbase)":
                self.matrices["branch"][:, [BR_R, BR_X]] /= numbers["Vbase"] ** 2 / numbers["Sbase"]
                words = "its branches are in ohms"
            case "mpc.bus(:,[PD,QD])=mpc.bus(:,[PD,QD])/1e3":
                bus[:, [PD, QD]] /= 1e3
                words = "its loads are in kW"
            case "mpc.bus(:,QD)=mpc.bus(:,PD)*sin(acos(pf))":
                bus[:, QD] = bus[:, PD] * math.sin(math.acos(numbers["pf"]))
                words = "its reactive power follows from a power factor"
            case "mpc.bus(:,PD)=mpc.bus(:,PD)*pf":
                bus[:, PD] *= numbers["pf"]
                words = f"its loads are apparent powers, at a power factor of {numbers['pf']:g}"
            case _:
                raise ValueError
        if words in self.conversions:  # the same conversion a second time
            raise ValueError
        self.conversions.append(words)
