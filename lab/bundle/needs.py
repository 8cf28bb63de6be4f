"""What an agent needs on its machine: its controller's files, and a part of pnpgrid.

`python -m pnpgrid.lab.bundle.needs FOLDER...` prints the part that the agents in these folders
need. install.sh uses that command.
"""

import ast
import re
import sys
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

from pnpgrid.agents.config import AgentConfig
from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.flags.agent import agent_from_file
from pnpgrid.lab.inputs.scenario.own_classes import imports, split
from pnpgrid.lab.requirements import PARTS, is_dependency, smallest_part

from .layout import ARGUMENTS, File, Files


def part_for(config: AgentConfig) -> str:
    """Return the smallest part of pnpgrid (see requirements.PARTS) that can run this agent."""
    source, _ = split(config.own_class or "")
    modules = {"cvxpy"} if config.needs_solver else set()
    if source.endswith(".py"):
        for file in controller_files(Path(source), config.id).values():
            modules |= imports(ast.parse(file.content))
    elif source and not source.startswith("pnpgrid."):
        return "all"  # the imports of another package's module are unknown
    return smallest_part(modules)


def doubts(config: AgentConfig) -> Iterator[str]:
    """Yield a warning for each thing that may keep the controller from starting elsewhere."""
    source, attribute = split(config.own_class or "")
    if not source.endswith(".py"):
        if source:
            yield f"the module {source} is not in the bundle; install it wherever its agent runs"
        return
    files = controller_files(Path(source), config.id)
    trees = [ast.parse(file.content) for file in files.values()]
    if not re.search(rf"\b{re.escape(attribute)}\b|import \*", ast.unparse(trees[0])):
        yield f"{Path(source).name} does not name {attribute}, so its agent will not start"
    known = {*sys.stdlib_module_names, "pnpgrid", *(Path(name).stem for name in files)}
    imported = {module.partition(".")[0] for tree in trees for module in imports(tree)}
    if others := sorted(module for module in imported - known if not is_dependency(module)):
        yield (
            f"{Path(source).name} imports {', '.join(others)}, which no part of pnpgrid "
            "brings; add it with /opt/pnpgrid/bin/pip, on the Pi or in an image built from ours"
        )


def controller_files(path: Path, dgu: str) -> Files:
    """Return a controller's file first, and then the files in its folder that it imports.

    The files are parsed, but never run. Raises BadInputError, which names `dgu`, if a file cannot
    be read or parsed.
    """
    has_plain_name = re.fullmatch(r"\w[\w.-]*", path.name, re.ASCII)
    files = Files()
    waiting = [(path.name if has_plain_name else "dgu-controller.py", path)]
    while waiting:
        name, source = waiting.pop()
        try:
            files[name] = File(source.read_bytes())
            modules = imports(ast.parse(files[name].content, source.name))
        except (OSError, SyntaxError, ValueError, RecursionError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise BadInputError(f'dgu "{dgu}": controller {source}: {cause}') from None
        beside = [path.with_name(f"{module}.py") for module in sorted(modules)]
        waiting += [
            (file.name, file) for file in beside if file.name not in files and file.is_file()
        ]
    return files


def _part_for_folder(folder: str) -> str:
    try:
        with chdir(folder):
            return part_for(agent_from_file(ARGUMENTS))
    except BadInputError as error:
        print(f"{Path(folder, ARGUMENTS)}: {error}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    print(max(map(_part_for_folder, sys.argv[1:]), key=PARTS.index))
