"""Puts into words what one diagram's guarantee assumes or leaves out."""

from collections.abc import Iterator

from dpblocks.blocks.terms import NOISE
from dpblocks.graphs.privacy.designed import Analysis
from dpblocks.graphs.topology.ports import Port


def caveats(analysis: Analysis) -> list[str]:
    """What the guarantee of a private diagram assumes or leaves out, beyond what holds of every diagram."""
    kinds = _of_versions, _of_agents_inputs, _of_own_blocks, _of_own_outputs
    return list(dict.fromkeys(caveat for kind in kinds for caveat in kind(analysis)))


def _of_versions(analysis: Analysis) -> Iterator[str]:
    if analysis.design.privacy and analysis.design.privacy.versions > 1:
        yield (
            "Each step is measured twice, as provisional and as final, with new noise whether or not its rows "
            "changed. Each version spends half of mu squared, and so needs sqrt(2) times the noise. "
            "The guarantee covers both together, for a change of rho in each."
        )


def _of_agents_inputs(analysis: Analysis) -> Iterator[str]:
    """Adjacency is on y, so the analysis never follows a signal through an agent."""
    wiring, flow = analysis.wiring, analysis.flow
    statuses = flow.statuses(private=True)
    listeners: dict[str, list[str]] = {}
    for name in analysis.classes:
        for port in wiring.blocks[name].inputs:
            source = wiring.drivers.get(Port(name, port))
            if source is None:
                continue
            if statuses[source] == "private":
                drivers = ", ".join(f"'{other}'" for other in flow.agents_behind(source))
                yield (
                    f"{name}.{port} is private, and the agents hear it. The guarantee covers only what is published. "
                    "It hides a change to one agent's recorded y with all other records the same, and not what an "
                    f"agent of {drivers} does to later measurements of '{name}' through that input."
                )
            else:
                for origin in _random_origins(analysis, source):
                    listeners.setdefault(origin, []).append(name)
    for origin, names in listeners.items():
        if sum(len(analysis.design.rosters[name].population) for name in set(names)) > 1:
            yield (
                f"The agents share the disturbance '{origin}'. The guarantee holds for each agent's own "
                "measurements, but what is published may reveal that disturbance, and so what it does to every agent."
            )


def _random_origins(analysis: Analysis, output: Port) -> list[str]:
    """The random sources behind an output that are independent of the agents, such as the weather."""
    wiring, mechanisms = analysis.wiring, analysis.flow.mechanisms
    blocks, _ = wiring.upstream(
        [output], lambda port: port.block in analysis.classes or port.block in mechanisms
    )
    return [name for name in blocks if not wiring.feeding(name) and analysis.size(Port(name, NOISE))]


def _of_own_blocks(analysis: Analysis) -> Iterator[str]:
    """The analysis cannot check what a user's class declares."""
    flow = analysis.flow
    for name in dict.fromkeys(
        port.block for mechanism in flow.released for port in flow.raw_behind(mechanism)
    ):
        block = analysis.wiring.blocks[name]
        if block.gain_bound is None or block.is_proven("gain_bound"):
            continue
        # The bound may also stand in for matrices that are lacking, or periodic.
        if len(analysis.design.exact_terms(name) or ()) != 1:
            yield (
                f"The guarantee rests on the gain_bound of {block.gain_bound:g} that '{name}' declares "
                f"(class {type(block).__name__}). It is not proven; 'dpblocks audit' tests it."
            )


def _of_own_outputs(analysis: Analysis) -> Iterator[str]:
    """Nor can it check that an output which a user's class calls public ignores the block's private inputs."""
    wiring = analysis.wiring
    statuses = analysis.flow.statuses(private=True)
    for name, block in wiring.blocks.items():
        if not block.is_proven("public_outputs") and any(
            statuses[port] == "private" for port in wiring.feeding(name)
        ):
            for output in block.public_outputs:
                yield (
                    f"The guarantee rests on {name}.{output} depending on no input, as the public_outputs of "
                    f"class {type(block).__name__} declare. It is not proven."
                )
