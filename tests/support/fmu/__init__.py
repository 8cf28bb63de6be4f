"""Native FMUs, which gcc builds. They share no code with the product."""

import re
import subprocess
import zipfile
from importlib.util import find_spec
from pathlib import Path
from shutil import which

import pytest

from pnpgrid import lab
from pnpgrid.lab.inputs.scenario.resolved import resolved_values

HERE = Path(__file__).parent
needs_fmus = pytest.mark.skipif(
    not (find_spec("fmpy") and which("gcc")), reason="FMPy or gcc is not installed"
)


def _description(version, variables):
    tags = []
    for reference, (name, causality, start) in enumerate(variables):
        kind = "Boolean" if type(start) is bool else {2: "Real", 3: "Float64"}[version]
        common = f'name="{name}" valueReference="{reference}" causality="{causality}"'
        if causality == "parameter":
            common += ' variability="fixed"'
        elif kind == "Boolean":
            common += ' variability="discrete"'
        if version == 2:
            tags.append(f"<ScalarVariable {common}><{kind}/></ScalarVariable>")
        else:
            tags.append(f"<{kind} {common}/>")
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="model" guid="1" '
        'instantiationToken="1"><CoSimulation modelIdentifier="model"/>'
        f"<ModelVariables>{''.join(tags)}</ModelVariables><ModelStructure/></fmiModelDescription>"
    )


def build(path, version, variables, code, *libraries):
    """`variables` has a name, a causality and a start for each. `code` defines step()."""
    import fmpy  # noqa: PLC0415

    starts = ", ".join(str(float(start)) for *_, start in variables)
    source = f'static const double START[] = {{{starts}}};\n{code}\n#include "interface.c"\n'
    binary, headers = Path(path).with_suffix(".so"), Path(fmpy.__file__).with_name("c-code")
    calls = re.findall(r"TYPE +(fmi\d\w+);", (headers / f"fmi{version}Functions.h").read_text())
    unused = binary.with_name("unused.c")  # an FMU must have every call; these report an error
    unused.write_text("".join(f"__attribute__((weak)) int {x}() {{ return 3; }}" for x in calls))
    flags = unused, "-O2", "-shared", "-fPIC", f"-I{HERE}", f"-I{headers}", "-o", binary
    command = "gcc", *flags, "-xc", "-", "-lm", *libraries
    subprocess.run(command, input=source, text=True, check=True)
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", _description(version, variables))
        archive.write(binary, f"binaries/{platform}/model.so")
    return str(path)


def grid_fmu(path, values, version=2, *, spice=False, integrals=True, name="{role}_{id}"):
    """The grid of a scenario. Its input `fault` makes it fail at 1, and give NaN at 2."""
    values = resolved_values(lab.scenario(values))
    dgus, lines = values["dgu"], values["line"]
    ids = [dgu["id"] for dgu in dgus]
    integral = "V_integral" if integrals else "hidden"
    groups = {
        "V": [(name.format(role="V", id=x), "output", 0) for x in ids],
        "I": [(name.format(role="I", id=x), "output", 0) for x in ids],
        "V_INTEGRAL": [(name.format(role=integral, id=x), "output", 0) for x in ids],
        "LINE": [(f"line_{k}", "local", 0) for k in range(len(lines))],
        "U": [(name.format(role="u", id=x), "input", 0) for x in ids],
        "PLUGGED": [(f"plugged_{x}", "input", True) for x in ids],
        "LOAD_R": [(f"load_r_{x}", "input", 1) for x in ids],
        "FAULT": [("fault", "input", 0)],
    }
    code, variables = [f"enum {{ N = {len(dgus)}, M = {len(lines)} }};"], []
    for key, group in groups.items():
        code.append(f"enum {{ {key} = {len(variables)} }};")
        variables += group
    arrays = {f"double {key.upper()}": [dgu[key] for dgu in dgus] for key in ("rt", "lt", "ct")}
    arrays |= {f"double {key.upper()}": [line[key] for line in lines] for key in "rl"}
    for end, key in enumerate("AB"):
        arrays[f"int {key}"] = [ids.index(line["between"][end]) for line in lines]
    code += [f"static const {key}[] = {{{str(x)[1:-1]}}};" for key, x in arrays.items()]
    code.append('#include "spice.c"' if spice else '#include "grid.c"')
    libraries = ["-l:libngspice.so.0"] if spice else []
    return build(path, version, variables, "\n".join(code), *libraries)


def integral_fmu(path, version=2, output="u"):
    """A controller: u' = gain (vref - V)."""
    variables = [("V", "input", 0), ("vref", "input", 0), (output, "output", 0)]
    code = "static int step(double *x, double t, double dt) {"
    code += "x[2] += x[3] * (x[1] - x[0]) * dt; return 0; }"
    return build(path, version, [*variables, ("gain", "parameter", 5)], code)
