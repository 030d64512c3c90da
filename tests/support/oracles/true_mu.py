"""The true mu of a linear program by brute force, with none of the reasoning of the privacy passes.

What is seen is G y + H noise. One run for each measurement and each draw of privacy noise gives G and H, and
an agent's mu is rho times the norm of its columns of G, whitened by H. Under the events adjacency it is the
largest such norm among the columns of a single step.
"""

import numpy as np

from dpblocks.blocks.library.privacy import GaussianMechanism
from dpblocks.graphs.topology.ports import Port


def true_mu(plan, steps, seen, adjacency=None):
    """For each Agent block, the mu of each agent against one who sees these outputs for so many steps.

    `adjacency` replaces the agents' own.
    """
    program, rosters = plan.program, plan.rosters
    noisy = list(program.wiring.of_type(GaussianMechanism))
    sizes = {
        name: program.width(Port(name, "y" if name in rosters else "out")) for name in [*rosters, *noisy]
    }
    total = steps * sum(sizes.values())
    pieces = np.split(
        np.eye(total + 1)[:, 1:], np.cumsum([steps * size for size in sizes.values()])[:-1], axis=1
    )
    units = {name: piece.reshape(total + 1, steps, -1) for name, piece in zip(sizes, pieces, strict=True)}
    values = _outputs(program, rosters, units, seen)
    response = (values[1:] - values[0]).T
    measured = steps * sum(sizes[name] for name in rosters)
    left, singular, _ = np.linalg.svd(response[:, measured:], full_matrices=False)
    kept = singular > 1e-9 * singular.max(initial=0)
    left, singular = left[:, kept], singular[kept]

    def mu(columns, rho):
        G = response[:, columns]
        if np.abs(G - left @ (left.T @ G)).max() > 1e-6 * max(np.abs(G).max(), 1):
            return np.inf
        return rho * np.linalg.norm(left.T @ G / singular[:, None], 2) if kept.any() else 0.0

    found = {}
    for name, roster in rosters.items():
        agents = roster.population
        owners = np.repeat(np.arange(len(agents)), agents.measurements)
        events = agents.events if adjacency is None else np.full(len(agents), adjacency == "events")
        found[name] = np.zeros(len(agents))
        for agent, rho in enumerate(agents.rho):
            by_step = units[name][1:, :, owners == agent].any(axis=2).T
            found[name][agent] = max(
                mu(one, rho) for one in (by_step if events[agent] else [by_step.any(axis=0)])
            )
    return found


def _outputs(program, rosters, units, seen):
    runs, steps, _ = next(iter(units.values())).shape
    parts = {name: part for name, part in program.parts.items() if name not in rosters}
    drivers = program.wiring.drivers
    states = {name: part.start(np.zeros((runs, part.initial_draws))) for name, part in parts.items()}
    history = []
    for t in range(steps):
        signals = {Port(name, "y"): units[name][:, t] for name in rosters}
        signals |= {Port(name, "x"): np.zeros((runs, program.width(Port(name, "x")))) for name in rosters}

        def moment(name, ports, t=t, signals=signals):
            noise = units[name][:, t] if name in units else np.zeros((runs, parts[name].widths["noise"]))
            inputs = {port: signals[drivers[Port(name, port)]] for port in ports}
            return parts[name].moment(t, states[name], inputs, noise)

        for name, port in program.order:
            if name in parts:
                step = moment(name, parts[name].feedthrough(port))
                signals[Port(name, port)] = parts[name].block.output(step, port)
        for name, part in parts.items():
            states[name] = part.block.update(
                moment(name, [port.name for port in drivers if port.block == name])
            )
        history += [signals[port] for port in seen]
    return np.hstack(history)
