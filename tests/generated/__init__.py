"""Scenarios that combine all features, and the rules that every run of them must obey.

    scenarios.py, events.py   make a scenario from a seed
    reference/                simulates a scenario, and shares no code with pnpgrid
    comparison.py             holds a recorded run against that simulator
    variants.py               changes a scenario in ways that must not matter
    rules.py                  the rules; those about verdicts are in verdict_rules.py

To search many seeds, run `python -m generated FIRST LAST` in the folder tests/.
"""
