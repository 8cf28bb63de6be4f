"""Small scenarios with converters that are more than the paper's."""

from . import dgu, line, load, trio

CELLS = {"capacity": "0.01 Ah", "soc": 0.5, "soc_max": 0.9, "ocv": 100}


def grid(*dgus, lines=(), duration=2, **changes):
    base = trio(dgu=list(dgus), line=list(lines), duration=duration, start="equilibrium")
    return {**base, **changes}


def boost(name, **changes):
    filt = {"rt": 0.05, "lt": 5e-4, "ct": 4.7e-3}
    return dgu(name, **{**filt, "converter": "boost", "vdc": 24, "i_limit": 20, **changes})


def with_battery(unit, **battery):
    return {**{k: v for k, v in unit.items() if k != "vdc"}, "battery": {**CELLS, **battery}}


def overload(**changes):
    events = [load(0.2, r=2), load(1.0, r=10)]
    return grid(dgu(1, i_limit=10), duration=1.6, event=events, **changes)


def pv_and_battery(duration=12, **changes):
    roof = dgu("roof", vref=50, pv={"power": 300}, load={})
    store = with_battery(dgu("store", load={"r": 48}))
    return grid(roof, store, lines=[line("roof", "store")], duration=duration, **changes)


def mixed(**changes):
    """Every part at once, through a load step that takes two DGUs to their limits."""
    cells = {"capacity": "1 Ah", "ocv": [[0, 27], [1, 32]], "r": 0.03, "soc_droop": 1}
    units = (
        with_battery(boost(1, inner_loop=150, droop=0.05, i_limit=14), **cells),
        dgu(2, inner_loop=250, i_limit=[0, 12], vref=47.5, load={"r": 20, "p": 100}),
        boost(3, vref=49, vdc=30, pv={"power": 200}, load={}),
    )
    events = [load(0.06, r=3.5), {"at": 0.2, "do": "pv", "dgu": 3, "power": 80}, load(0.3, r=12)]
    lines = [line(1, 2, 0.1, l=5e-6), line(2, 3, 0.15)]
    return grid(*units, lines=lines, **{"duration": 0.4, "event": events, **changes})
