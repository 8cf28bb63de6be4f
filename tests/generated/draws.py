"""Random values that several features need."""

VREF = 48.0  # V


def spread(rng, low, high):
    """Draw evenly on a logarithmic scale, and round to three digits."""
    return float(f"{low * (high / low) ** rng.random():.3g}")


def some(rng, items, share=0.5):
    """Return about this share of the items, and at least one if there are any."""
    chosen = [item for item in items if rng.random() < share]
    return chosen or rng.sample(items, min(len(items), 1))


def nodes(values):
    return values["dgu"] + values["bus"]


def set_for_some_dgus(rng, values, key, draw, share=0.5):
    """Set a key at the top level for all DGUs, or else with a draw of its own for some of them."""
    if rng.random() < 0.3:
        values[key] = draw()
        return
    for dgu in some(rng, values["dgu"], share):
        dgu[key] = draw()


def random_line(rng):
    return {"r": spread(rng, 0.15, 1.2)}


def random_load(rng):
    """Return any mix of a resistance, a constant current and a constant power."""
    parts = {"r": spread(rng, 5, 60), "i": spread(rng, 0.2, 5), "p": spread(rng, 10, 250)}
    load = {key: parts[key] for key in rng.choice(["r", "r", "i", "p", "ri", "rp", "ip", "rip"])}
    if list(load) != ["r"] and rng.random() < 0.3:
        load["v_min"] = spread(rng, 22, 44)
    return load


def random_link(rng, values):
    """Return a delay, a jitter, a loss, or several. A few links let next to nothing through."""
    period = values["period"]
    parts = {
        "delay": period * rng.choice([0.5, 1, 1, 2, 2, 12]),
        "jitter": period * rng.choice([0.7, 1, 2, 4]),
        "loss": rng.choice([0.02, 0.1, 0.1, 0.3, 0.6, 0.95]),
    }
    return {key: parts[key] for key in some(rng, list(parts))}


def random_time(rng, values, after=0.0):
    """Return a time, mostly early enough for the grid to settle, and mostly between two ticks."""
    end, chance = values["duration"], rng.random()
    if chance < 0.04:
        return after
    if chance < 0.05:
        return end
    share_of_the_time_left = rng.uniform(0, 1 if chance < 0.12 else 0.2)
    return min(round(after + (end - after) * share_of_the_time_left, 4), end)


def add_event(rng, values, do, after=0.0, **keys):
    """Add an event at a random time that is not before `after`, and return that time."""
    at = random_time(rng, values, after)
    values["event"].append({"at": at, "do": do, **keys})
    return at
