"""The paper's section 4: a plug-in, a load step and an unplugging, for several controllers."""

from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pnpgrid.lab.analysis.measures.results import Report
from pnpgrid.lab.analysis.pages.page import Page
from pnpgrid.lab.analysis.pages.plotting import colour, panels
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import Samples, gather, resample
from pnpgrid.lab.inputs.values.band import BAND

from .common import Study
from .printed import LABORATORY_GAINS, PLOTTED
from .trials import bundled, trial

EVENTS = ("plug-in", "load step", "unplug")
HERTZ = 250, 500, 1000  # the bandwidths of the inner loops
LABELS = {
    "link": "Link design, 4 ms",
    "link_switching": "Link design, 4 ms, switching at 10 kHz",
    "fast_lmi": "LMI without link constraints, 0.1 ms",
    "laboratory_fast": "Laboratory gains, 0.1 ms",
    "laboratory": "Laboratory gains, 4 ms",
    "laboratory_split": "Laboratory gains, 4 ms, split with an inner loop",
    **{f"inner_{hertz}": f"Explicit design, 4 ms, inner loop of {hertz} Hz" for hertz in HERTZ},
}
_BEFORE, _AFTER = 0.008, 0.12  # s that are drawn before and after an event
_STEP = 5e-5  # s between the points that are drawn

Waves = dict[str, list[Samples]]  # for each case in LABELS, the waveforms around each event


def _cases() -> dict[str, dict[str, Any]]:
    """Return the scenario of each run in LABELS."""
    quick = {"period": 1e-4, "max_age": 2e-4}
    cases = {
        "link": bundled("paper"),
        "link_switching": bundled("paper", model="switching", switching_frequency=1e4),
        "fast_lmi": bundled(
            "paper", **quick, link_constraints=False, weights=[10, 10, 0.1, 1], duration=4
        ),
        "laboratory_fast": bundled("paper", **quick),
        "laboratory": bundled("paper", duration=4, event=[]),
        "laboratory_split": bundled("paper", inner_loop="gains"),
        **{f"inner_{f}": bundled("paper", inner_loop=f, method="explicit") for f in HERTZ},
    }
    for at, event in enumerate(cases["fast_lmi"]["event"], 1):  # it settles fast, so 1 s is enough
        event["at"] = at
    for name in ("fast_lmi", "laboratory_fast", "laboratory_split"):
        cases[name]["event"][0]["force"] = True
    for name in ("laboratory_fast", "laboratory", "laboratory_split"):
        for dgu, gains in zip(cases[name]["dgu"], LABORATORY_GAINS, strict=True):
            dgu["gains"] = list(gains)
    return cases


def _around(record: Record, at: float) -> Samples:
    """Return the waveforms around an event, with t in ms from the event and V as V - Vref."""
    start, stop = (round((at + offset) / record.period) for offset in (-_BEFORE, _AFTER))
    samples = gather(resample(record, _STEP, start, stop))
    vref = [dgu.vref for dgu in record.final.dgus]
    return samples._replace(t=(samples.t - at) * 1e3, V=samples.V - vref)


def _numbers(report: Report) -> dict[str, Any]:
    """Return one run's entry in results.json."""
    keys = ("at", "do", "dgu", "peak_deviation", "worst_dgu", "settling_time")
    dgus = report.dgus
    return {
        "period": report.period,
        "model": report.model,
        "events": [
            {key: getattr(event, key) for key in keys}
            for event in report.events
            if event.by == "scenario"
        ],
        "first_trip": report.trips[0].at if report.trips else None,
        "gains": {dgu: facts.gains for dgu, facts in dgus.items()},
        "most_designs": max(facts.designs for facts in dgus.values()),
        "black_start_error": report.black_start.final_error,
        "tests": sorted(set.intersection(*(set(facts.tests) for facts in dgus.values()))),
        "warnings": report.warnings,
        "outcome": report.outcome,
        "certified": report.certified_throughout,
        "reason": next((dgu.reason for dgu in dgus.values() if dgu.reason), ""),
    }


def _models_figure(waves: Waves) -> Figure:
    """Draw the voltages that the paper plots, for the averaged and the switching model."""
    figure, axes = panels(3, 3, 5.2, sharex=True)
    for row, dgus in enumerate(PLOTTED):
        for panel, dgu in zip(axes[3 * row :], dgus, strict=False):
            for name, label, shade in (("link_switching", "switching", 1), ("link", "averaged", 0)):
                wave = waves[name][row]
                V = wave.V[:, int(dgu) - 1]
                panel.plot(wave.t, V, color=colour(shade), linewidth=0.8, label=label)
            panel.set_title(f"{EVENTS[row].capitalize()}, DGU {dgu}")
        axes[3 * row].set_ylabel("V − Vref (V)")
    # The last panel has the legend, so the panel above it needs the labels of the time axis.
    axes[-1].axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center")
    axes[5].tick_params(labelbottom=True)
    figure.supxlabel("time after the event (ms)", fontsize=9)
    return figure


def _gains_figure(waves: Waves, numbers: dict[str, Any]) -> Figure:
    """Draw each event for three sets of gains, at the DGU that the link design disturbs most."""
    figure, axes = panels(1, 3, 2.6)
    for i, (panel, event) in enumerate(zip(axes, numbers["link"]["events"], strict=True)):
        dgu = event["worst_dgu"]
        for shade, name in zip((0, 2, 3), ("link", "fast_lmi", "laboratory_fast"), strict=True):
            wave = waves[name][i]
            panel.plot(wave.t, wave.V[:, int(dgu) - 1], color=colour(shade), label=LABELS[name])
        panel.set(title=f"{EVENTS[i].capitalize()}, DGU {dgu}", xlabel="time after it (ms)")
    axes[0].set_ylabel("V − Vref (V)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _event_cell(event: dict[str, Any]) -> str:
    time = event["settling_time"]
    settling = "not settled" if time is None else f"{time:.2f} s"
    return f"{event['peak_deviation']:.2f} V, {settling}"


def _row(name: str, case: dict[str, Any]) -> tuple[str, ...]:
    if case["first_trip"] is None:
        cells = [_event_cell(event) for event in case["events"]]
    else:
        cells = [f"trips at {case['first_trip']:.2f} s"]
    cells += [""] * (len(EVENTS) - len(cells))
    if not case["certified"]:
        certified = "no"
    elif case["model"] == "averaged":
        certified = "yes"
    else:
        certified = "its mean"
    return LABELS[name], *cells, certified


def _peaks(case: dict[str, Any]) -> list[float]:
    """Return the peak deviation after each of EVENTS, in volts."""
    return [event["peak_deviation"] for event in case["events"]]


def findings(numbers: dict[str, Any]) -> list[str]:
    """Return the answer of this study in sentences, from its entry in results.json."""
    link, laboratory = numbers["link"], numbers["laboratory"]
    split = numbers["laboratory_split"]
    plug_in, load_step, unplug = _peaks(link)
    both_models = zip(_peaks(link), _peaks(numbers["link_switching"]), strict=True)
    gap = max(abs(averaged - switching) for averaged, switching in both_models)
    designs, trip = link["most_designs"], laboratory["first_trip"]
    negation = "" if link["certified"] else "NOT "
    ending = f"ends {laboratory['outcome']}" if trip is None else f"trips at {trip:.2f} s"
    return [
        (
            f"With pnpgrid's design the worst voltage deviates by {plug_in:.2f} V at the plug-in, "
            f"{load_step:.2f} V at the load step and {unplug:.2f} V at the unplugging."
        ),
        f"That run ends {link['outcome']}, and is {negation}certified throughout.",
        "No controller is retuned." if designs == 1 else f"A DGU designs {designs} times.",
        f"Switching converters change those peaks by at most {gap * 1e3:.1f} mV.",
        (
            f"With the laboratory's gains at the same period of {laboratory['period'] * 1e3:g} ms, "
            f"the grid {ending}."
        ),
        (
            f"With k1 and k2 in the converters, the same gains end {split['outcome']} at that "
            f"period, and the load step peaks at {_peaks(split)[1]:.2f} V."
        ),
        f"With an inner loop of 500 Hz it peaks at {_peaks(numbers['inner_500'])[1]:.2f} V.",
    ]


def study(scenarios: Path) -> Study:
    """Run the paper's experiment for each case. The runs' scenarios are saved in `scenarios`."""
    numbers: dict[str, Any] = {}
    waves: Waves = {}
    for name, values in _cases().items():
        path = scenarios / f"section-4-{name.replace('_', '-')}.toml"
        with trial(values, path) as (record, report):
            numbers[name] = _numbers(report)
            waves[name] = [_around(record, event["at"]) for event in numbers[name]["events"]]

    return Study(
        numbers,
        "Section 4: do DGUs plug in and out with only small deviations?",
        findings(numbers),
        partial(_show, numbers=numbers, waves=waves),
    )


def _show(page: Page, numbers: dict[str, Any], waves: Waves) -> None:
    """Write this part of the page."""
    link = numbers["link"]
    plug_in, load_step, unplug = _peaks(link)
    page.heading("1. Section 4: plug-in, load step and unplug")
    page.text(
        "The paper shows plots from PSCAD, and prints no gains and no numbers for these "
        "transients. So its statements stand beside our numbers, and the match is qualitative."
    )
    page.table(
        [
            ("the paper reports", "recomputed, with the link design"),
            ("little deviation when DGU 6 plugs in", f"{plug_in:.2f} V of 48 V"),
            ("a brief deviation when its load doubles", f"{load_step:.2f} V"),
            ("a small deviation when DGU 3 leaves", f"{unplug:.2f} V"),
            ("no controller is retuned", f"most designs by one DGU: {link['most_designs']}"),
        ]
    )
    page.text(
        "Each cell has the peak deviation of the worst connected DGU, between ticks too, and "
        f"the time to settle within {BAND:.1%}. Runs are offline, from a black start. The LMI "
        "without link constraints has the weights 10, 10, 0.1, 1 and its events 1 s apart. "
        "At 0.1 ms the plug-in is forced, and DGUs are examined for an age of 0.2 ms. "
        "Split gains have k1 and k2 in the converter and k3 in the agent, with a forced plug-in. "
        "With an inner loop the bridges clip in the black start, and that time is uncertified."
    )
    header = ("gains and period", *EVENTS, "certified")
    page.table([header, *(_row(name, case) for name, case in numbers.items())])
    reasons = [(LABELS[name], case["reason"]) for name, case in numbers.items() if case["reason"]]
    page.table([("gains and period", "why it ends uncertified"), *reasons], folded="Reasons")
    page.text(
        "With the laboratory's gains the black start is still "
        f"{numbers['laboratory_fast']['black_start_error']:.2f} V from rest at the plug-in, "
        "so that cell also depends on the start and its anti-windup."
    )
    caption = "The voltages that the paper plots, with the link design. The band is ripple."
    page.figure(_models_figure(waves), "section-4", caption)
    caption = "The three sets of gains, at the DGU that the link design disturbs most."
    page.figure(_gains_figure(waves, numbers), "section-4-gains", caption)
