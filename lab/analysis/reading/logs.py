"""The agents' own logs, from whichever machines they were copied, merged on the plant's time."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from pnpgrid.plant.recording.journal import Joined
from pnpgrid.plant.recording.writer import LOGS

from .record import Record

MOST_PRINTS = 200  # lines of one agent that are merged; its log has all


class Remark(NamedTuple):
    t: float
    who: str
    kind: str
    text: str


class AgentLogs:
    """Reads every .jsonl file under logs/. Lines that belong to other runs are passed over."""

    def __init__(self, record: Record) -> None:
        self.unreadable = 0
        self._record = record
        joins = record.of_kind(Joined)
        joined = {entry.agent.agent: entry for entry in reversed(joins)}
        plants = {entry.agent.plant for entry in joins}
        remarks: dict[tuple[Any, ...], Remark] = {}  # a log that was copied twice counts once
        seen, prints = set(), Counter[str]()
        for line in self._lines():
            join = joined.get(line["agent"])
            # Before it has found a plant, an agent's log cannot name one.
            if line["plant"] in plants or (join and line["plant"] is None):
                t = line["t"] if line["t"] is not None else record.time(join.tick) if join else 0.0
                key: tuple[Any, ...] = line["agent"], line["timestamp"], line["event"]
                remark = Remark(t, f"DGU {line['dgu']}", line["event"], line["text"])
                if remark.kind == "print":
                    prints[line["agent"]] += 1
                    if prints[line["agent"]] > MOST_PRINTS:
                        key = (line["agent"],)
                        remark = remark._replace(text="and more up to here, which its log has")
                remarks[key] = remark
                seen.add(line["agent"])
        self.remarks = list(remarks.values())
        self.missing = list(dict.fromkeys(e.dgu for e in joins if e.agent.agent not in seen))

    def timeline(self) -> list[Remark]:
        entries = [entry for entry in self._record.entries if entry.shown]
        plant = [Remark(self._record.time(e.tick), "plant", e.kind, e.text) for e in entries]
        return sorted([*self.remarks, *plant], key=lambda remark: remark.t)

    def _lines(self) -> Iterator[dict[str, Any]]:
        for path in sorted((self._record.folder / LOGS).rglob("*.jsonl")):
            if path.name == "plant.jsonl" or not path.is_file():
                continue
            with path.open(encoding="utf-8-sig", errors="replace") as file:
                for text in file:
                    try:
                        line = {"plant": None, "t": None, **json.loads(text)}
                        texts = ("agent", "dgu", "event", "text", "timestamp")
                        if not all(isinstance(line[key], str) for key in texts):
                            raise TypeError
                        line["t"] = None if line["t"] is None else float(line["t"])
                        hash(line["plant"])
                    except (ValueError, TypeError, KeyError, RecursionError):
                        self.unreadable += bool(text.strip())
                    else:
                        yield line
