"""Finds a scenario's file, and reads the files that it names (`include` and `{file: ...}`) into its document."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

from dpblocks.base.errors import DpblocksError, InputError, KeyPath, quote, suggest
from dpblocks.blocks.parameters.matrices import FORMS
from dpblocks.graphs.scenario.yaml_document import Document, parse
from dpblocks.tabular.encoding import decode

VERSION = 1
MAX_TEXT_BYTES = 2_000_000
MAX_FILE_BYTES = 500_000_000
MAX_INCLUDES = 100


def bundled() -> dict[str, Path]:
    """The scenarios that are installed with the package."""
    return {path.stem: path for path in sorted(Path(str(files("dpblocks.scenarios"))).glob("*.yaml"))}


def locate(source: str) -> tuple[Path, str]:
    """The file that a path or a bundled name stands for, and its name in messages."""
    examples = bundled()
    if source in examples and not os.path.isfile(source):
        return examples[source], examples[source].name
    if not os.path.exists(source):
        is_name = os.path.basename(source) == source
        cure = suggest(source, [*examples, *map(str, Path().glob("*.yaml"))]) if is_name else ""
        raise InputError(f"there is no file or bundled scenario {source!r}", cure=cure)
    return Path(source), source


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content. Only regular files are opened, since a device or a pipe may never end."""
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file" if path.exists() else f"there is no file {path}")
        if (size := path.stat().st_size) > limit:
            raise InputError(f"{path} is too large: {size:,} bytes, and the limit is {limit:,}")
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {quote(str(path))}: {getattr(error, 'strerror', error)}") from None


def read_document(raw: bytes, file: str) -> tuple[str, Document]:
    """The text of a scenario or of an included file, and its document, if it is of a known version."""
    text = decode(raw, file)
    document = parse(text, file)
    if not isinstance(document.tree, dict):
        cause = f"expected keys such as 'blocks:' and 'wires:', found {quote(document.tree)}"
        place = document.place()
        raise InputError(
            cause if place else f"{file} is empty", cure="Start from 'dpblocks new'.", place=place
        )
    version = document.tree.get("version", VERSION)
    if version not in (VERSION, str(VERSION)) or version is True:
        cause = f"this is version {quote(version)} of the format, and this dpblocks reads version {VERSION}"
        cure = "Upgrade dpblocks." if isinstance(version, int) and version > VERSION else ""
        raise InputError(cause, cure=cure, place=document.place("version"))
    return text, document


@dataclass
class Sources:
    """Reads the files that documents name, and keeps each by its path from the scenario's `folder`."""

    folder: Path
    files: dict[str, bytes] = field(default_factory=dict)
    included: set[str] = field(default_factory=set)

    def inline(self, document: Document, *folders: Path) -> Document:
        """The document with arrays for each {file: ...}, and the included subsystems. Folders are tried in turn."""
        errors = list(document.errors)

        def walk(value: Any, path: KeyPath) -> Any:
            if isinstance(value, list):
                return [walk(entry, (*path, index)) for index, entry in enumerate(value)]
            if not isinstance(value, dict):
                return value
            if set(value) - {"variable"} != {"file"} or "blocks" not in path[:-2]:
                return {key: walk(entry, (*path, key)) for key, entry in value.items()}
            try:
                return self._content(value, folders, path)
            except InputError as raised:
                errors.extend(_placed(raised, document, path))
                return value

        tree, places = walk(document.tree, ()), dict(document.places)
        names = tree.pop("include", None) or []
        for index, name in enumerate(names if isinstance(names, list) else [names]):
            try:
                library = self._included(name, folders)
            except InputError as raised:
                raise _placed(raised, document, ("include", index))[0] from None
            errors += library.errors
            _take_subsystems(library, tree, places)
        return Document(tree, places, tuple(errors))

    def _included(self, name: object, folders: Sequence[Path]) -> Document:
        path = self._path(name, folders)
        key = os.path.realpath(path)
        if key in self.included:  # a second way to the same file, or a circle
            return Document({})
        if len(self.included) > MAX_INCLUDES:
            raise InputError(f"too many included files; the limit is {MAX_INCLUDES}")
        self.included.add(key)
        _, document = read_document(self._read(path, MAX_TEXT_BYTES), str(path))
        wanted = {key: value for key, value in document.tree.items() if key in ("include", "subsystems")}
        if not wanted:
            raise InputError(f"{path} has no 'subsystems', and only they are included")
        return self.inline(Document(wanted, document.places, document.errors), path.parent)

    def _content(self, entry: dict[str, Any], folders: Sequence[Path], keys: KeyPath) -> Any:
        from dpblocks.tabular.parameters.agent_file import read_agents
        from dpblocks.tabular.parameters.matrix_file import read_matrix

        path, key = self._path(entry["file"], folders), keys[-1]
        raw = self._read(path, MAX_FILE_BYTES)
        if key == "agents":
            return read_agents(raw, str(path))
        variable = None if entry.get("variable") is None else str(entry["variable"])
        parameter = next(one for one in keys[::-1] if isinstance(one, str) and one not in FORMS)
        matrix = read_matrix(raw, str(path), variable, parameter)
        if key in ("per_step", "per_agent"):  # MATLAB has no vectors, only rows
            return matrix[0] if matrix.ndim == 2 and len(matrix) == 1 and path.suffix == ".mat" else matrix
        return {"per_step": matrix} if matrix.ndim == 3 else matrix

    def _path(self, name: object, folders: Sequence[Path]) -> Path:
        if not isinstance(name, str) or "\0" in name:
            raise InputError(f"expected the path of a file, found {quote(name)}")
        paths = [folder / name.replace("\\", "/") for folder in folders]
        return next(filter(os.path.exists, paths), paths[0])

    def _read(self, path: Path, limit: int) -> bytes:
        key = Path(os.path.relpath(path, self.folder)).as_posix()
        self.files[key] = read_bytes(path, limit)
        if sum(map(len, self.files.values())) > MAX_FILE_BYTES:
            raise InputError(
                f"the scenario's files are too large; the limit is {MAX_FILE_BYTES:,} bytes in all"
            )
        return self.files[key]


def _placed(raised: DpblocksError, document: Document, path: KeyPath) -> list[DpblocksError]:
    for error in raised.each():
        error.place, error.at = error.place or document.place(*path), path
    return list(raised.each())


def _take_subsystems(library: Document, tree: dict[str, Any], places: dict[KeyPath, Any]) -> None:
    own, theirs = tree.get("subsystems") or {}, library.tree.get("subsystems") or {}
    if not isinstance(theirs, dict):
        raise InputError(f"expected a mapping, found {quote(theirs)}", place=library.place("subsystems"))
    if not isinstance(own, dict):
        return  # reported with the other mistakes of this file
    for name in theirs:
        if name in own:
            cause = f"the subsystem {quote(name)} is also defined at {library.place('subsystems', name)}"
            raise InputError(cause, cure="Rename one.", place=places.get(("subsystems", name)))
    tree["subsystems"] = own | theirs
    places |= {
        path: place for path, place in library.places.items() if path[:1] == ("subsystems",) and path[1:]
    }
