"""Print pip's requirements for the tests, with the lowest versions that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    name, lowest = re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()
    print(f"{name}=={lowest}")
for requirement in project["optional-dependencies"]["test"]:
    if not requirement.startswith(("fmpy", "pandapower")):  # they need a newer NumPy than pnpgrid
        print(requirement)
