"""A scenario: the topologies to compare, and how to run them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from dpblocks.base.errors import DpblocksError, InputError, PrivacyError, quote, raise_together, suggest
from dpblocks.base.files import require_suffix, write_all
from dpblocks.blocks.parameters.expressions import number
from dpblocks.graphs.compile.compiler import examine
from dpblocks.graphs.compile.leaks import refuse_leaks
from dpblocks.graphs.passes.population_limit import screen
from dpblocks.graphs.scenario import overrides as dotted
from dpblocks.graphs.scenario.effects import require_effect
from dpblocks.graphs.scenario.includes import MAX_TEXT_BYTES, Sources, locate, read_bytes, read_document
from dpblocks.graphs.scenario.plugins import BlockType, Plugin, plugin_types
from dpblocks.graphs.scenario.reader import Contents, mistakes, read_contents, read_parameters
from dpblocks.graphs.scenario.run_settings import RunSettings
from dpblocks.graphs.scenario.validation import Sections
from dpblocks.graphs.scenario.writer import restricted, text_of, tree_of
from dpblocks.graphs.scenario.yaml_document import Document
from dpblocks.graphs.topology.diagram import Diagram

if TYPE_CHECKING:
    from dpblocks.tabular.data_format import DataFormat

Study: TypeAlias = "Scenario | Diagram | Mapping[str, Diagram]"


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a scenario came from. One that was built in Python has a `tree` in place of a text."""

    source: str = ""
    folder: Path = Path()
    text: str | None = None
    tree: Any = None
    plugins: tuple[Path, ...] = ()
    types: Mapping[str, BlockType] = field(default_factory=dict)
    sources: type[Sources] = Sources  # reads the files that a setting names

    @cached_property
    def written(self) -> tuple[str, Mapping[str, bytes]]:
        return text_of(self.tree, "scenario", exact=False) if self.text is None else (self.text, {})


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """Diagrams by name, under `topologies`, with the settings of their study. It is immutable."""

    document: Document
    origin: Origin
    settings: Mapping[str, Any] = field(default_factory=dict)
    read_files: Mapping[str, bytes] = field(default_factory=dict)
    chosen: tuple[str, ...] | None = None
    contents: Contents = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "contents", read_contents(self.document, self.origin.types, self.settings))

    def _with_effect(self, settings: Iterable[str] = (), sweep: Iterable[str] = ()) -> Scenario:
        """This scenario, unless one of these keys has no effect on its topologies. A leak is reported first."""
        try:
            require_effect(settings, "setting", self.document.tree, self.topologies)
            require_effect(sweep, "sweep of", self.document.tree, self.topologies)
        except InputError:
            refuse_leaks(self.topologies.values())
            raise
        return self

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r} with the topologies {', '.join(self.topologies)}>"

    @staticmethod
    def of(study: Study, **run: Any) -> Scenario:
        """The scenario of a diagram, or of several by name, with these keys of its `run` section."""
        if not isinstance(study, Scenario):
            diagrams = study if isinstance(study, Mapping) else {"main": study}
            if not diagrams or not all(isinstance(diagram, Diagram) for diagram in diagrams.values()):
                cure = "For a file or a bundled name, call dpblocks.load first."
                raise InputError(f"expected a scenario or diagrams, found {quote(study)}", cure=cure)
            tree, types = tree_of(diagrams)
            study = Scenario(Document(tree), Origin(tree=tree, types=types))
        return study.with_settings({f"run.{key}": value for key, value in run.items() if value is not None})

    @property
    def name(self) -> str:
        return Path(self.source).stem or "scenario"

    @property
    def source(self) -> str:
        return self.origin.source

    @property
    def plugins(self) -> tuple[Path, ...]:
        return self.origin.plugins

    @property
    def text(self) -> str:
        """The scenario's text as it was loaded, without the settings."""
        return self.origin.written[0]

    @property
    def files(self) -> Mapping[str, bytes]:
        """The contents of the files that the text and the settings refer to, by name."""
        return {**self.origin.written[1], **self.read_files}

    @property
    def description(self) -> str:
        return self.contents.description

    @property
    def topologies(self) -> Mapping[str, Diagram]:
        diagrams = self.contents.topologies
        return {name: diagrams[name] for name in self.chosen or diagrams}

    @property
    def run(self) -> RunSettings:
        return self.contents.run

    @property
    def sweep(self) -> Mapping[str, tuple[Any, ...]]:
        return self.contents.sweep

    @property
    def data(self) -> DataFormat | None:
        return self.contents.data

    def with_settings(self, settings: Mapping[str, Any]) -> Scenario:
        """A copy with some settings changed, by keys such as `n`, `privacy.epsilon` or `mix.D`."""
        values = {key: dotted.read_value(key, value) for key, value in settings.items()}
        return self._with_values(values)._with_effect(values) if values else self

    def with_sweep(self, sweep: Mapping[str, Any]) -> Scenario:
        """A copy in which these settings are swept too, each over a list of values."""
        values = {key: dotted.read_values(key, own) for key, own in sweep.items()}
        kept = dotted.changed(self.document, dict.fromkeys(values)).tree.get("sweep") or {}
        tree = {**self.document.tree, "sweep": kept | values}
        paths = {dotted.path_of(key, tree) for key in values}
        for key in self.settings:
            if dotted.path_of(key, tree) in paths:
                raise InputError(f"the setting {quote(key)} has no effect: it is swept too", cure="Keep one.")
        return replace(self, document=replace(self.document, tree=tree))._with_effect(sweep=values)

    def only(self, names: str | Iterable[str]) -> Scenario:
        """A copy that has only the named topologies."""
        chosen = tuple(dict.fromkeys([names] if isinstance(names, str) else names))
        for name in chosen:
            if name not in self.topologies:
                raise InputError(f"there is no topology {quote(name)}", cure=suggest(name, self.topologies))
        return replace(self, chosen=chosen)._with_effect(self.settings)

    def points(self) -> Sequence[tuple[Mapping[str, Any], Scenario]]:
        """The grid of the sweep: each point's values, and its scenario. The last setting varies fastest."""
        return self._points

    def parameters_with(self, values: Mapping[str, float]) -> dict[str, float]:
        """The parameters, if some had these values. Those that are written in terms of them follow."""
        sections = Sections(self.document)
        parameters = read_parameters(sections, {**self.document.tree["parameters"], **values})
        raise_together(sections.errors)
        return parameters

    def check(self) -> None:
        """Raise the first leak; or else, together, the mistakes that can be found without designing anything."""
        for _, point in self.points():
            refuse_leaks(point.topologies.values())
            found = mistakes(point.topologies, screen) or mistakes(point.topologies, examine)
            raise_together([error for error in found if isinstance(error, PrivacyError)][:1] or found)

    def check_points(self) -> list[tuple[Mapping[str, Any], DpblocksError]]:
        """The points of the sweep that fail `check`, with their errors. If all of them fail, it raises."""
        failed = []
        for settings, point in self.points():
            try:
                point.check()
            except DpblocksError as error:
                failed.append((settings, error))
        if len(failed) == len(self.points()):
            raise max((error for _, error in failed), key=lambda error: isinstance(error, PrivacyError))
        return failed

    @cached_property
    def _points(self) -> list[tuple[Mapping[str, Any], Scenario]]:
        points: list[tuple[Mapping[str, Any], Scenario]] = []
        for combination in product(*self.sweep.values()):
            values = dict(zip(self.sweep, combination, strict=True))
            point = self._with_values(values) if values else self
            for key, value in values.items():
                with suppress(InputError):
                    values[key] = (
                        number(value, point.contents.parameters) if isinstance(value, str) else value
                    )
            points.append((values, point))
        return points

    def _with_values(self, values: Mapping[str, Any]) -> Scenario:
        sources = self.origin.sources(self.origin.folder, dict(self.read_files))
        document = sources.inline(dotted.changed(self.document, values), self.origin.folder, Path())
        return replace(
            self, document=document, settings={**self.settings, **values}, read_files=sources.files
        )


def load(
    source: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    plugins: Iterable[Plugin] = (),
) -> Scenario:
    """Read a scenario file, or a bundled one by its name. `plugins` are Python files to run, or block types."""
    plugins = [plugins] if isinstance(plugins, str | os.PathLike) else list(plugins)
    path, label = locate(os.fspath(source))
    text, document = read_document(read_bytes(path, MAX_TEXT_BYTES), label)
    values = {key: dotted.read_value(key, value) for key, value in (settings or {}).items()}
    sources = Sources(path.parent, included={os.path.realpath(path)})
    document = dotted.changed(sources.inline(document, path.parent), values)
    document = sources.inline(document, path.parent, Path())
    scripts = tuple(Path(plugin) for plugin in plugins if isinstance(plugin, str | os.PathLike))
    origin = Origin(os.fspath(source), path.parent, text, None, scripts, plugin_types(plugins))
    scenario = Scenario(document, origin, values, sources.files)
    return scenario._with_effect(values, scenario.sweep)


def save(study: Study, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a scenario, a diagram, or diagrams by name, as a scenario file. Large arrays go in files beside it."""
    scenario, path = Scenario.of(study), Path(path)
    require_suffix(path, "a scenario", ".yaml", ".yml", ".txt")
    tree = scenario.document.tree
    if scenario.chosen:
        tree = restricted(tree, scenario.topologies)
    text, arrays = text_of(tree, path.stem, exact=True)
    contents = {path.with_name(name): raw for name, raw in arrays.items()} | {path: text.encode()}
    if len(contents[path]) > MAX_TEXT_BYTES:
        raise InputError("the scenario is too large for a file", cure="Give large matrices as NumPy arrays.")
    write_all(contents, force)
