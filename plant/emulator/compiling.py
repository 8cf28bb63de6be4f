"""How the kernel is compiled. Only kernel.py imports this module, since Numba is slow to load."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import overload, register_jitable

from pnpgrid.plant.grid import bridge, load
from pnpgrid.plant.grid.state import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The kernel allocates nothing, so it needs no counting of references, which is slow.
# Without the GIL, a plant's other threads go on meanwhile.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

_FOLDER = Path(__file__).parent
_SOURCES = bridge.__file__, load.__file__, *(_FOLDER / f"kernel{end}.py" for end in ("", "_data"))
_FINGERPRINT = sha256(b"".join(Path(str(path)).read_bytes() for path in _SOURCES)).hexdigest()


def shared(function: _Function) -> _Function:
    """Let compiled code call this function. Called from Python, it stays a plain function."""
    register_jitable(**_OPTIONS)(function)
    return function


def compiled(function: Callable[..., Any]) -> Any:
    """Return the compiled form of a `shared` function. It is kept on disk where that is possible.

    Numba would reuse its cache after a change of another file. But it does tell functions apart
    by the values that they close over, so the fingerprint of all those files is made such a value.
    """
    fingerprint = _FINGERPRINT

    def entry(*arguments: Any) -> Any:
        _ = fingerprint
        return function(*arguments)

    entry.__qualname__ = function.__qualname__
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(entry)
    except RuntimeError:  # no folder for the cache can be written
        return numba.njit(nogil=True, error_model="numpy")(entry)


def loop(function: _Function) -> _Function:
    """Mark a loop over elements. It is compiled even where plain Python calls it."""
    from_python = compiled(shared(function))

    def call(*arguments: Any) -> Any:
        return from_python(*arguments)

    overload(call, strict=False, jit_options=_OPTIONS)(lambda *_types: function)
    return call  # type: ignore[return-value]


def apply(linear_map: Any, x: Array, out: Array) -> None:
    """Write the image of each row of x into `out`.

    In compiled code the map is a dense matrix. In plain Python it is a function with sparse solves.
    """
    out[:] = linear_map(x)


@overload(apply, jit_options={**_OPTIONS, "fastmath": {"contract", "reassoc"}})  # type: ignore[untyped-decorator]
def _apply_matrix(linear_map: Any, x: Any, out: Any) -> Any:
    def multiply(linear_map: Any, x: Any, out: Any) -> None:
        # A loop, as `np.dot` needs counted references. Four rows at a time halve the stores.
        size, M = len(linear_map), linear_map
        for row in range(len(x)):
            for j in range(M.shape[1]):
                out[row, j] = 0.0
            for i in range(0, size - 3, 4):
                a, b, c, d = x[row, i], x[row, i + 1], x[row, i + 2], x[row, i + 3]
                if a == b == c == d == 0:
                    continue
                for j in range(M.shape[1]):
                    out[row, j] += a * M[i, j] + b * M[i + 1, j] + c * M[i + 2, j] + d * M[i + 3, j]
            for i in range(size - size % 4, size):
                a = x[row, i]
                for j in range(M.shape[1]):
                    out[row, j] += a * M[i, j]

    return multiply


for _equation in (
    *(bridge.clip, bridge.current_limits, bridge.is_off, bridge.control, bridge.rates),
    *(bridge.source_voltage, bridge.source_current, bridge.time_on, load.nonlinear_current),
):
    shared(_equation)
