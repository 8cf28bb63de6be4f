"""The agents' own logs, from whichever machines they were copied, merged on the plant's time."""

import json
from collections import Counter
from collections.abc import Iterator
from math import isfinite
from typing import Any, NamedTuple

from pnpgrid.plant.recording.journal import Joined
from pnpgrid.plant.recording.writer import LOGS

from .record import Record

MOST_PRINTS = 200  # printed lines of one agent that are merged; the agent's log has them all

_TEXT_KEYS = ("agent", "dgu", "event", "text", "timestamp")


class Remark(NamedTuple):
    """One line of an agent's log, or one entry of the plant's journal."""

    t: float  # s of the plant's time
    who: str  # "plant", or such as "DGU 3"
    kind: str
    text: str


class AgentLogs:
    """All .jsonl files under a run's logs/. Lines that belong to other runs are left out."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self.unreadable = 0  # lines
        joins = record.of_kind(Joined)
        first_join = {entry.agent.agent: entry for entry in reversed(joins)}
        plants = {entry.agent.plant for entry in joins}
        remarks: dict[tuple[str, ...], Remark] = {}  # keyed, so a log copied twice counts once
        logged_agents = set()
        prints = Counter[str]()
        for line in self._lines():
            agent, t = line["agent"], line["t"]
            join = first_join.get(agent)
            # Before an agent has found a plant, its log cannot name the plant or the plant's time.
            of_this_run = line["plant"] in plants or (join and line["plant"] is None)
            if not of_this_run:
                continue
            if t is None:
                t = record.time(join.tick) if join else 0.0
            key: tuple[str, ...] = agent, line["timestamp"], line["event"]
            remark = Remark(t, who=f"DGU {line['dgu']}", kind=line["event"], text=line["text"])
            if remark.kind == "print":
                prints[agent] += 1
                if prints[agent] > MOST_PRINTS:
                    key = (agent,)  # each further print replaces the one before
                    remark = remark._replace(text="and more up to here, which its log has")
            remarks[key] = remark
            logged_agents.add(agent)
        self.remarks = list(remarks.values())
        unlogged = (entry.dgu for entry in joins if entry.agent.agent not in logged_agents)
        self.missing = list(dict.fromkeys(unlogged))  # DGUs that had an agent whose log is absent

    def timeline(self) -> list[Remark]:
        """Return the agents' remarks and the plant's journal together, in order of time."""
        of_plant = [
            Remark(self._record.time(entry.tick), who="plant", kind=entry.kind, text=entry.text)
            for entry in self._record.entries
            if entry.shown
        ]
        return sorted([*self.remarks, *of_plant], key=lambda remark: remark.t)

    def _lines(self) -> Iterator[dict[str, Any]]:
        """Yield each readable line of the agents' logs, and count the others."""
        for path in sorted((self._record.folder / LOGS).rglob("*.jsonl")):
            if path.name == "plant.jsonl" or not path.is_file():
                continue
            with path.open(encoding="utf-8-sig", errors="replace") as file:
                for text in file:
                    if line := _parse(text):
                        yield line
                    elif text.strip():
                        self.unreadable += 1


def _parse(text: str) -> dict[str, Any] | None:
    """Return the fields of a log's line, or None if an agent cannot have written that line."""
    try:
        line = {"plant": None, "t": None, **json.loads(text)}
        if line["t"] is not None:
            line["t"] = float(line["t"])
            if not isfinite(line["t"]):
                return None
    except (ValueError, TypeError, OverflowError, RecursionError):
        return None
    has_texts = all(isinstance(line.get(key), str) for key in _TEXT_KEYS)
    return line if has_texts and not isinstance(line["plant"], list | dict) else None
