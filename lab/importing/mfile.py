"""The data in a MATPOWER case file, which is a MATLAB program. It is read, and never run.

The distribution cases hold kW and ohms, and convert them in statements at their end. Those very
statements are recognised. Any other could change the data in some way, and is refused.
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

PD, QD, GS, BS, BASE_KV = 2, 3, 4, 5, 9  # columns of `bus`, from 0
BR_R, BR_X = 2, 3  # and of `branch`

_WIDTHS = {"bus": 10, "gen": 9, "branch": 11, "dcline": 3}  # the matrices that matter
_INDICES = {
    "idx_bus": "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV",
    "idx_brch": "F_BUS T_BUS BR_R BR_X",
}
_SCALARS = ("Vbase", "Sbase", "pf")
_TOKEN = re.compile(
    r"""(?P<skip>^[ \t]*%\{[ \t]*\n.*?^[ \t]*%\}[ \t]*$|%[^\n]*|\.\.\.[^\n]*\n)"""
    r"""|(?P<text>(?<![\w)\]}.'])'[^'\n]*'|"[^"\n]*")|[\[\](){};\n]|[^%'"\[\](){};\n.]+|.""",
    re.MULTILINE | re.DOTALL,
)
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
    """Each with the number of its line, and without comments."""
    parts, depth, line, first = list[str](), 0, 1, 0
    for match in _TOKEN.finditer(text + "\n"):
        token = match[0]
        if depth <= 0 and token in ";\n":
            if first:
                yield first, "".join(parts).strip()
            parts, first = [], 0
        elif match["skip"]:
            parts.append(" ")
        else:
            depth += (token in "[({") - (token in "])}")
            parts.append(token)
            first = first or line * bool(token.strip())
        line += token.count("\n")
    if first:
        raise BadInputError(
            f"line {first}: a bracket is never closed, so the file may be cut short"
        )


def _arithmetic(node: ast.expr, names: dict[str, float]) -> float:
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Name(id=name):
            return names[name]
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_arithmetic(left, names), _arithmetic(right, names))
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_arithmetic(operand, names))
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument], keywords=[]):
            return math.sqrt(_arithmetic(argument, names))
    raise ValueError


def _number(text: str, names: dict[str, float]) -> float:
    """Raises ValueError unless it is plain arithmetic."""
    try:
        return float(text)
    except ValueError:
        pass
    try:
        if len(text) > 200 or text.count("^") > 1:  # MATLAB reads a^b^c from the left
            raise ValueError
        return _arithmetic(ast.parse(text.strip().replace("^", "**"), mode="eval").body, names)
    except (SyntaxError, KeyError, ArithmeticError):
        raise ValueError from None


def _matrix(name: str, body: str) -> Array:
    rows = [cells for row in re.split(r"[;\n]", body) if (cells := row.replace(",", " ").split())]
    for number, cells in enumerate(rows, 1):
        if len(cells) != len(rows[0]) or len(cells) < _WIDTHS[name]:
            wanted = max(len(rows[0]), _WIDTHS[name])
            raise BadInputError(f"row {number} of mpc.{name} has {len(cells)} values, not {wanted}")
    values = [[_number(cell, {}) for cell in cells] for cells in rows]
    return np.array(values).reshape(len(rows), -1 if rows else _WIDTHS[name])


def _tight(statement: str) -> str:
    return re.sub(r"\s+", "", re.sub(r"(?<=\w)\s+(?=\w)", ",", statement))


class CaseFile:
    def __init__(self, text: str) -> None:
        """Raises BadInputError for whatever it does not understand."""
        self.matrices: dict[str, Array] = {}
        self.numbers: dict[str, float] = {}  # baseMVA, and the file's variables
        self.conversions: list[str] = []  # those that were made, in words
        for line, statement in _statements(text):
            try:
                self._take(statement)
            except BadInputError as error:
                raise BadInputError(f"line {line}: {error}") from None
            except (ValueError, LookupError, ArithmeticError):
                raise BadInputError(
                    f"line {line}: the statement {show(' '.join(statement.split()))} is not "
                    "understood, and could change the data. Have MATPOWER write the case out as "
                    "plain numbers: savecase('plain.m', loadcase('NAME'))"
                ) from None
        if lacking := {"bus", "gen", "branch", "baseMVA"} - {*self.matrices, *self.numbers}:
            raise BadInputError(
                f"it has no mpc.{min(lacking)}, as a case of MATPOWER's format 2 has"
            )

    def _take(self, statement: str) -> None:
        target, _, value = (part.strip() for part in statement.partition("="))
        field = re.fullmatch(r"mpc\.(\w+)", target)
        if re.fullmatch(r"function\s+mpc\s*=\s*\w+(\s*\(\s*\))?|define_constants|end", statement):
            if self.matrices and statement.startswith("function"):
                raise ValueError
        elif value in _INDICES:
            if not " ".join(re.findall(r"\w+", target)).startswith(_INDICES[value]):
                raise ValueError
        elif field:
            self._assign(field[1], value)
        elif target in _SCALARS:
            self.numbers[target] = self._scalar(value)
        else:
            self._convert(_tight(statement))

    def _assign(self, name: str, value: str) -> None:
        literal = re.fullmatch(r"\[([^\[\]]*)\]|\{[^{}]*\}|'[^']*'", value)
        if name == "baseMVA":
            self.numbers[name] = self._scalar(value)
        elif not literal or name in self.matrices or (name == "version" and value != "'2'"):
            raise ValueError
        elif name in _WIDTHS:
            self.matrices[name] = _matrix(name, literal[1] or "")

    def _scalar(self, text: str) -> float:
        text = re.sub(
            r"mpc\.bus\(\s*1\s*,\s*BASE_KV\s*\)", "first_kv", text.replace("mpc.baseMVA", "baseMVA")
        )
        first = {"first_kv": self.matrices["bus"][0, BASE_KV]} if "first_kv" in text else {}
        return _number(text, self.numbers | first)

    def _convert(self, statement: str) -> None:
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
        if words in self.conversions:
            raise ValueError
        self.conversions.append(words)
