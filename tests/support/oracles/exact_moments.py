"""Exact moments of a linear program by brute force: one run for each standard normal draw, and one with none."""

import numpy as np

from dpblocks.graphs.topology.ports import Port


def responses(program, steps):
    """Each output's values, with axes (step, run, channel). Run 0 is the mean; run k adds draw k."""
    parts, drivers = program.parts, program.wiring.drivers
    total = sum(part.initial_draws + steps * part.widths["noise"] for part in parts.values())
    columns = iter(np.eye(total + 1)[1:])

    def draws(count):
        return np.array([next(columns) for _ in range(count)]).reshape(count, total + 1).T

    states = {name: part.start(draws(part.initial_draws)) for name, part in parts.items()}
    history = []
    for t in range(steps):
        noise = {name: draws(part.widths["noise"]) for name, part in parts.items()}
        signals = {}
        for port in program.order:
            part = parts[port.block]
            inputs = {name: signals[drivers[Port(port.block, name)]] for name in part.feedthrough(port.name)}
            signals[port] = part.block.output(
                part.moment(t, states[port.block], inputs, noise[port.block]), port.name
            )
        for name, part in parts.items():
            inputs = {port.name: signals[source] for port, source in drivers.items() if port.block == name}
            states[name] = part.block.update(part.moment(t, states[name], inputs, noise[name]))
        history.append(signals)
    return {port: np.stack([signals[port] for signals in history]) for port in program.order}


def mean_square_by_step(program, steps):
    signals = responses(program, steps)
    runs = next(iter(signals.values())).shape[1]
    values = np.stack(
        [
            program.residual.read(t, {port: one[t] for port, one in signals.items()}, runs)
            for t in range(steps)
        ]
    )
    return (values[:, 0] ** 2).sum(axis=1) + ((values[:, 1:] - values[:, :1]) ** 2).sum(axis=(1, 2))
