"""Every kind of event by its name, and reading one from its fields."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pnpgrid.bus.errors import BadInputError

from .converter_events import SetAvailablePower, SetCurrentLimit
from .events import (
    AddDgu,
    CloseLine,
    Event,
    KillAgent,
    OpenLine,
    Plug,
    SetLink,
    SetLoad,
    SetReference,
    StartAgent,
    Trip,
    Unplug,
)
from .keys import Fields
from .outside import SetSignal
from .peer_events import PartPeers, SetLaw, SetPeers, SetSensors, SetSharing, Tamper

_ASKED_FOR: tuple[type[Event], ...] = (
    *(Plug, Unplug, SetLoad, SetReference, SetLink, SetCurrentLimit, SetAvailablePower),
    *(OpenLine, CloseLine, KillAgent, StartAgent),
    *(SetPeers, PartPeers, SetSharing, SetSensors, Tamper, SetSignal),
)
ACTIONS = {kind.do: kind for kind in _ASKED_FOR}  # what a scenario or an operator may ask for
KINDS: dict[str, type[Event]] = {**ACTIONS, AddDgu.do: AddDgu, Trip.do: Trip, SetLaw.do: SetLaw}


def event_from_fields(do: str, fields: Mapping[str, Any], *, tick: int, by: str) -> Event:
    """Read an event from a request or the journal. Raise BadInputError if its fields are wrong."""
    try:
        return replace(KINDS[do].read(Fields(fields)), tick=tick, by=by)
    except (AttributeError, TypeError):
        raise BadInputError(f"the fields of {do} have the wrong shape") from None
