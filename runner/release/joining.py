"""Lets a release under way take in new agents, with no second charge.

The scenario without them must be the one that the state was made with. The others' columns of every matrix and the
noise stay, so the release goes on as if the new agents had been listed from the start and had not yet been in service.
The privacy check is run on the extended design, and its mu may not pass the one that was charged.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from dpblocks.base.errors import InputError, PrivacyError, quote
from dpblocks.blocks.block import NOISE, STATE
from dpblocks.blocks.library.agent import Agent, Roster
from dpblocks.blocks.library.aggregator import Reconcile
from dpblocks.blocks.library.dynamics import Delay, MovingSum
from dpblocks.graphs.compile.compiler import compile_stored
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.scenario.fewer_agents import without
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.records.filter_gains import FilterGains
from dpblocks.runner.records.split import Split
from dpblocks.runner.release.columns import Columns
from dpblocks.runner.release.state import AFRESH, Header, Row, State, fingerprint, selection_of
from dpblocks.runner.release.store import Store
from dpblocks.tabular.cells import loose
from dpblocks.tabular.data_format import DataFormat, flat
from dpblocks.tabular.records.agent_codes import model_names
from dpblocks.tabular.records.block_order import in_model_order, joined_roster
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.service import stated_dates
from dpblocks.theory.adaptive.filter import AdaptiveBank
from dpblocks.theory.arrays import Array, Indices, Mask, starts
from dpblocks.theory.tolerances import SAME_VALUE

LIST_AHEAD = "In a new release, list such agents from the start, each with a 'from' under 'data: active'."


def admit(store: Store, diagram: Diagram, data: DataFormat | None) -> bool:
    """Extend the store's state and rows to this diagram, if it only adds agents. Nothing is saved yet."""
    saved, wiring = store.saved, diagram.wiring
    if not (saved and data and (history := saved.header.history)):
        return False
    rosters = {name: block.roster(wiring.scopes[name]) for name, block in wiring.of_type(Agent).items()}
    roster = joined_roster(rosters)
    codes, is_new = _newcomers(history, in_model_order(data, rosters, None), roster)
    if len(codes) != len(roster.population) or not is_new.any():
        return False
    ends = np.cumsum([len(one.population) for one in rosters.values()])[:-1]
    gone = dict(zip(rosters, np.split(is_new, ends), strict=True))
    guesses = without(diagram, rosters, gone)
    if not (before := next((one for one in guesses if fingerprint(one) == saved.header.fingerprint), None)):
        return False
    old = compile_stored(before, saved.arrays["D"], saved.arrays["sigma"], saved.arrays["blocks"])
    extension = _Extension(old, compile_stored(diagram, {}, {}), gone, codes[int(is_new.argmax())])
    arrays = defaultdict[str, Mapping[str, Array]](dict)  # a group with no array is not stored
    arrays |= {group: extension.arrays(group, own, saved.header.steps) for group, own in saved.arrays.items()}
    arrays |= extension.design(saved.arrays["sigma"])
    store.add(extension.rows(store), [])
    header = _header(saved.header, data, codes, is_new, roster)
    store.saved = State(header.model_copy(update={"fingerprint": fingerprint(diagram)}), arrays)
    return True


def _newcomers(history: History, data: DataFormat, roster: Roster) -> tuple[Sequence[str], Mask]:
    """The agents' codes, and which of them the release does not know."""
    codes, names = flat(data.agents), model_names(roster) or ()
    if len(columns := flat(data.columns)) == roster.population.measurements.sum():
        codes = tuple(columns[at] for at in starts(roster.population.measurements))
    if not history.agents:  # it began with single steps
        dates, codes = stated_dates(data, codes, names), codes or names
        fresh = [at for at, own in dates.items() if own and own[0] and own not in history.service.values()]
        return codes, np.isin(np.arange(len(codes)), fresh)
    known = {loose(code): code for code in history.agents}
    if not codes:
        are_named = known.keys() <= set(map(loose, names))
        codes = (
            names
            if are_named
            else (*history.agents, *(one for one in data.active if loose(one) not in known))
        )
    if [loose(code) for code in codes if loose(code) in known] != list(map(loose, history.agents)):
        return (), np.zeros(0, bool)
    return codes, np.array([loose(code) not in known for code in codes])


def _header(header: Header, data: DataFormat, codes: Sequence[str], is_new: Mask, roster: Roster) -> Header:
    """The new agents have never been in service, so the reader refuses any `from` but one after the last step."""
    history = header.history
    assert history
    places, channels = np.flatnonzero(~is_new).tolist(), is_new.repeat(roster.population.measurements)
    service = {places[agent]: dates for agent, dates in history.service.items()}
    cells = np.frombuffer(history.recent_cells, "<f8").reshape(len(history.recent), (~channels).sum())
    changes = {
        "agents": tuple(codes) if history.agents else (),
        "service": service | dict.fromkeys(np.flatnonzero(is_new).tolist()),
        "recent_cells": _spread(cells, np.flatnonzero(~channels), len(channels), np.nan)
        .astype("<f8")
        .tobytes(),
    }
    selection = header.selection
    if selection and data.columns:
        before, now = (flat(one) for one in (selection.get("columns"), data.columns))
        if [column for column in now if column in before] == list(before):
            selection = {**selection, "columns": selection_of(data)["columns"]}
    return header.model_copy(update={"history": history.model_copy(update=changes), "selection": selection})


class _Extension:
    """Compares the `old` design with one made afresh for all the agents, and carries arrays over to that one."""

    def __init__(self, old: Plan, new: Plan, is_new: Mapping[str, Mask], who: str) -> None:
        self._old, self._new, self._is_new, self._who = old, new, is_new, who
        self._places = cache(self._find_places)
        self._agents = np.flatnonzero(~np.concatenate(list(is_new.values())))
        channels = np.concatenate([self._new_channels(name) for name in is_new])
        self._measurements, self._sizes = (
            np.flatnonzero(~channels),
            (len(channels), sum(map(len, is_new.values()))),
        )
        gains, parts = FilterGains(new, (split := Split(new)).program), split.post.program.parts
        self._grown_filters = [
            name
            for name, one in gains.filters.items()
            if parts.keys() >= gains.filters.keys()
            and one.is_optimal
            and old.program.parts[name].widths != parts[name].widths
        ]
        try:
            for name in [port.block for port in split.program.order if port.block not in is_new]:
                self._require_same_terms(name)
        except RecursionError:
            raise self._refusal("a feedback loop would need more channels", LIST_AHEAD) from None

    def design(self, sigmas: Mapping[str, Array]) -> dict[str, Mapping[str, Array]]:
        """D and the noise for all the agents. An earlier version may have chosen more noise, which then stays."""
        noise = {}
        for name, proposed in Split(self._new).private.sigmas.items():
            places = self._places(Port(name, "out"))
            ratios = np.divide(
                sigmas[name], proposed[places], out=np.ones(len(places)), where=proposed[places] > 0
            )
            noise[name] = proposed * max(ratios.max(), 1)
            noise[name][places] = sigmas[name]
        matrices, charged = self._new.designed_matrices, self._old.guarantee.mu
        try:
            mu = compile_stored(self._new.diagram, matrices, noise).guarantee.mu
        except PrivacyError:
            mu = np.inf
        if mu > charged * (1 + SAME_VALUE):
            raise PrivacyError(
                f"{quote(self._who)} cannot join this release: with its noise, mu would pass the {charged:.7g} "
                "that was charged",
                cure=f"A new agent's rho and weights may be no larger than the others'. {AFRESH}",
            )
        return {"D": matrices, "sigma": noise}

    def arrays(self, group: str, own: Mapping[str, Array], steps: int) -> Mapping[str, Array]:
        """A group of a state's arrays, with room for the new agents and channels."""
        if group.endswith("blocks"):
            return {key: self._memory(key, one) for key, one in own.items()}
        if group.endswith("gaps") and self._grown_filters:
            old, new = (FilterGains(plan, Split(plan).program) for plan in (self._old, self._new))
            old.recall(own, steps)
            for name, one in new.filters.items():
                one.take_over(old.filters[name], self._places(Port(name, STATE)))
            return new.memory() | {"counts": own["counts"]}
        if group == "noisy":
            ports = {str(port): port for port in self._new.program.order}
            return {key: self._on_port(one, ports[key], 0) for key, one in own.items()}
        if group == "pattern":
            gaps = _spread(own["gaps"], self._measurements, self._sizes[0], np.nan)
            return {"gaps": gaps, "idle": _spread(own["idle"], self._agents, self._sizes[1], 1)}
        return own

    def rows(self, store: Store) -> dict[int, Row]:
        """The published rows with any new columns, which are empty. There are none if no column is new."""
        old, new = Columns(self._old), Columns(self._new)
        places = {port.block: self._places(port) for port in old.ports}
        headers = {(one.signal, one.channel): one.header for one in new.layout("")}
        for one in old.layout(""):
            if one.signal in places and headers[one.signal, places[one.signal][one.channel]] != one.header:
                raise self._refusal(
                    f"the column {quote(one.header)} would change", "List it after the others."
                )
        columns, width = (
            np.concatenate([new.spans[name].start + at for name, at in places.items()]),
            len(new.levels),
        )
        return {
            key: Row(
                row.label, *(_spread(one, columns, width, np.nan) for one in (row.values, row.variances))
            )
            for key, row in (store.rows() if width > len(columns) else {}).items()
        }

    def _memory(self, key: str, stored: Array) -> Array:
        """A block's state, or under `NAME WORD` what post-processing keeps for each of its channels."""
        name, _, word = key.partition(" ")
        old, new = (plan.program.parts[name] for plan in (self._old, self._new))
        if word in self._grown_filters:  # covariances of the channels with that filter's states
            by_state = self._on_port(stored, Port(word, STATE), 0).swapaxes(-1, -2)
            return self._on_port(by_state, Port(name, "out"), 0).swapaxes(-1, -2)
        if isinstance(new.prepared, AdaptiveBank):
            seen = [self._new_channels(agents) for agents in new.prepared.agents]
            measurements = np.flatnonzero(~np.concatenate([np.zeros(0, bool), *seen]))
            return new.prepared.widened(old.prepared, stored, self._places(Port(name, "out")), measurements)
        if name in self._grown_filters:
            state = np.array(new.initial.mean)
            state[self._places(Port(name, STATE))] = stored.ravel()
            return state[None]
        return stored if old.widths == new.widths else self._on_port(stored, Port(name, "out"), 0)

    def _on_port(self, stored: Array, port: Port, filling: float) -> Array:
        return _spread(stored, self._places(port), self._new.program.width(port), filling)

    def _new_channels(self, agents: str) -> Mask:
        return self._is_new[agents].repeat(self._new.rosters[agents].population.measurements)

    def _find_places(self, port: Port) -> Indices:
        """Where the old channels of a port or a state now are."""
        name, wiring = port.block, self._new.wiring
        if port in wiring.drivers:
            return self._places(wiring.drivers[port])
        if name in self._is_new:
            agents = self._new.rosters[name].population
            sizes = agents.measurements if port.name == "y" else agents.states
            return np.flatnonzero(~self._is_new[name].repeat(sizes))
        before, now = self._old.program.width(port), self._new.program.width(port)
        if before == now:
            return np.arange(now)
        if name in self._grown_filters and port.name != "innovation":
            held = [block for block, _ in self._new.filter(name).model.states]
            for blocks in (held, [block for block in held if block in self._is_new]):
                if sum(self._new.program.width(Port(block, STATE)) for block in blocks) == now:
                    return self._side_by_side([Port(block, STATE) for block in blocks])
        if port.name == STATE:
            if not any(map(wiring.blocks[name].behaves_as, (Delay, MovingSum))):
                raise self._refusal(f"'{name}' would need a larger state, which has no past", LIST_AHEAD)
            is_old = self._on_port(np.ones(before), Port(name, "out"), 0)
            return np.flatnonzero(is_old)
        return self._output_places(port)

    def _output_places(self, port: Port) -> Indices:
        """An output has some named or fixed channels, and then those of no input, of the first, or of them all."""
        plans, inputs = (self._old, self._new), self._new.wiring.feeding(port.block)
        old_names, names = (plan.channels(*port).names or () for plan in plans)
        for sources in ([], inputs[:1], inputs):
            before, now = (one.program.width(port) - sum(map(one.program.width, sources)) for one in plans)
            if 0 <= before == now:
                return self._side_by_side(sources, range(now), now)
            kept = [names.index(name) for name in old_names[:before] if name and name in names]
            if 0 < before == len(kept) < now:
                return self._side_by_side(sources, kept, now)
        raise self._refusal(f"the channels of '{port.block}' would change", LIST_AHEAD)

    def _side_by_side(self, ports: Sequence[Port], first: Sequence[int] = (), start: int = 0) -> Indices:
        """The places `first`, and then those of some ports that follow one another from `start`."""
        offsets = np.cumsum([start, *map(self._new.program.width, ports)])
        own = (at + self._places(port) for at, port in zip(offsets, ports, strict=False))
        return np.concatenate([np.array(first, np.intp), *own])

    def _require_same_terms(self, name: str) -> None:
        """A linear block must do to the old channels what it did, and put nothing of them into new ones."""
        old, new = (plan.program.parts[name] for plan in (self._old, self._new))
        if not isinstance(new.prepared, AdaptiveBank):
            self._places(Port(name, STATE))
        # These are fitted to all their channels.
        is_fitted = name in self._new.program.filters or new.block.behaves_as(Reconcile)
        if is_fitted or not (old.is_linear and old.terms and new.terms):
            return
        rng = np.random.default_rng(0)
        for t in range(max(len(old.terms), len(new.terms))):
            before, now = at_step(old.terms, t), at_step(new.terms, t)
            for to, source in (key for key in now if key in before and key[1] != NOISE):
                probe = rng.normal(size=(2, old.widths[source]))
                found = now[to, source].apply(self._on_port(probe, Port(name, source), 0))
                expected = self._on_port(before[to, source].apply(probe), Port(name, to), 0)
                if not np.allclose(
                    found, expected, rtol=0, atol=SAME_VALUE * np.abs(expected).max(initial=0)
                ):
                    raise self._refusal(f"'{name}' would treat the other agents differently", LIST_AHEAD)

    def _refusal(self, cause: str, cure: str) -> InputError:
        return InputError(f"{quote(self._who)} cannot join this release: {cause}", cure=cure)


def _spread(stored: Array, places: Indices, width: int, filling: float) -> Array:
    """An array whose last axis is whole copies of some channels, with each copy put at `places` among `width`."""
    if width == len(places):
        return stored
    copies = stored.shape[-1] // len(places)
    wide = np.full((*stored.shape[:-1], copies, width), float(filling))
    wide[..., places] = stored.reshape(*stored.shape[:-1], copies, len(places))
    return wide.reshape(*stored.shape[:-1], copies * width)
