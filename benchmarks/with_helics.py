"""The echo loop on HELICS, over its TCP core on loopback. Prints rounds a second.

All federates are granted the same times, once a round, so two ticks are in flight as in pnpgrid.

python -m benchmarks.with_helics N ROUNDS
"""

import multiprocessing
import sys
import time
from typing import Any

import helics as h

from pnpgrid.bus.broker import LOOPBACK, claim_port


def federate(name: str, port: int, writes: list[str], reads: list[str]) -> Any:
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "tcp")
    options = f"--federates=1 --broker_address={LOOPBACK} --broker_port={port} --local"
    h.helicsFederateInfoSetCoreInitString(info, options)
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, 1.0)
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    own = h.helicsCreateValueFederate(name, info)
    outputs = [own.register_global_publication(key, h.HELICS_DATA_TYPE_VECTOR) for key in writes]
    inputs = [own.register_subscription(key) for key in reads]
    own.enter_executing_mode()
    return own, outputs, inputs


def agent(number: int, port: int, rounds: int) -> None:
    own, (output,), (source,) = federate(f"a{number}", port, [f"u{number}"], [f"d{number}"])
    for tick in range(1, rounds + 1):
        own.request_time(tick + 1)
        h.helicsPublicationPublishVector(output, h.helicsInputGetVector(source)[:1])
    own.disconnect()


def hub(count: int, rounds: int) -> float:
    port = claim_port(LOOPBACK, 0)
    broker = h.helicsCreateBroker("tcp", "", f"--federates={count + 1} --port={port} --local")
    context = multiprocessing.get_context("spawn")
    agents = [
        context.Process(target=agent, args=(n, port, rounds), daemon=True) for n in range(count)
    ]
    for process in agents:
        process.start()
    names = ([f"{way}{n}" for n in range(count)] for way in "du")
    own, outputs, inputs = federate("hub", port, *names)
    own.request_time(1)
    start = time.monotonic()
    for tick in range(1, rounds + 1):
        for output in outputs:
            h.helicsPublicationPublishVector(output, [float(tick), 48.0, 5.0, 1.0, 49.0])
        own.request_time(tick + 1)
        assert tick < 2 or all(h.helicsInputGetVector(source) == [tick - 1] for source in inputs)
    rate = rounds / (time.monotonic() - start)
    own.disconnect()
    for process in agents:
        process.join()
    broker.disconnect()
    return rate


if __name__ == "__main__":
    print(hub(*map(int, sys.argv[1:])))
