"""Parses YAML 1.2 or JSON into plain lists and dicts, with the line of each value. Tags are refused."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from dpblocks.base.errors import DpblocksError, InputError, KeyPath, Place, nearest_place, quote

MAX_DEPTH = 40
MAX_VALUES, MAX_CHARACTERS = 1_000_000, 10_000_000  # with each alias counted in full

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,99})")  # 007 stays text, since it may be a code
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+\.[0-9]*|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_POINT = "Write decimals with a point, and put a space after each comma that separates."


@dataclass(frozen=True)
class Document:
    """The parsed values (never changed in place), their lines, and the mistakes that did not stop the parser."""

    tree: Any
    places: Mapping[KeyPath, Place] = field(default_factory=dict)
    errors: tuple[DpblocksError, ...] = ()

    def place(self, *path: str | int) -> Place | None:
        return nearest_place(self.places, path)

    def below(self, *prefix: str | int) -> dict[KeyPath, Place]:
        """The places under a path, relative to it."""
        size = len(prefix)
        found = {path[size:]: place for path, place in self.places.items() if path[:size] == prefix}
        return ({(): own} if (own := self.place(*prefix)) else {}) | found


def parse(text: str, file: str) -> Document:
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    if text.lstrip().startswith("{"):
        text = text.replace("\t", " ")  # JSON may be indented by tabs
    builder = _Builder(text, file, YAML(typ="safe", pure=True).parse(text))
    try:
        return builder.document()
    except MarkedYAMLError as error:
        raise _syntax_error(error, text, file) from None
    except (
        YAMLError,
        ValueError,
        OverflowError,
        AssertionError,
    ) as error:  # ruamel asserts the %YAML version
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        raise InputError(f"this is not YAML: {str(error).splitlines()[0]}", place=Place(file, line)) from None


@dataclass
class _Builder:
    text: str
    file: str
    stream: Iterator[Any]
    places: dict[KeyPath, Place] = field(default_factory=dict)
    errors: list[DpblocksError] = field(default_factory=list)
    anchors: dict[str, tuple[Any, int, int, int]] = field(default_factory=dict)
    values: int = 0
    characters: int = 0
    deepest: int = 0

    def document(self) -> Document:
        tree = None
        for event in self.stream:
            if isinstance(event, events.NodeEvent) and not _is_empty(event):
                if self.places:
                    raise InputError(
                        "a second document starts here", place=self.place(event), cure="Keep one."
                    )
                self.places[()] = self.place(event)
                tree = self.node(event, ())
        return Document(tree, self.places, tuple(self.errors))

    def place(self, event: Any) -> Place:
        return Place(self.file, event.start_mark.line + 1)

    def node(self, event: Any, path: KeyPath) -> Any:
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise InputError(f"there is no anchor &{event.anchor} above", place=self.place(event))
            value, values, characters, height = self.anchors[event.anchor]
            self.count(event, values, characters, len(path) + height)
            return value
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise InputError(f"tags such as {quote(str(event.tag))} are not allowed", place=self.place(event))
        values, characters, deepest, self.deepest = self.values, self.characters, self.deepest, 0
        self.count(event, 1, len(getattr(event, "value", "")), len(path))
        if isinstance(event, events.ScalarEvent):
            value = self.scalar(event, path)
        else:
            value = (self.mapping if isinstance(event, events.MappingStartEvent) else self.sequence)(path)
        if event.anchor:
            size = self.values - values, self.characters - characters
            self.anchors[event.anchor] = (value, *size, self.deepest - len(path))
        self.deepest = max(self.deepest, deepest)
        return value

    def count(self, event: Any, values: int, characters: int, depth: int) -> None:
        self.characters += characters
        self.values, self.deepest = self.values + values, max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise InputError(f"nested too deeply; the limit is {MAX_DEPTH} levels", place=self.place(event))
        if self.values > MAX_VALUES:
            cause = f"too many values, with aliases written out; the limit is {MAX_VALUES:,}"
            raise InputError(cause, cure="Put large matrices in files.", place=self.place(event))
        if self.characters > MAX_CHARACTERS:
            cause = f"too much text, with aliases written out; the limit is {MAX_CHARACTERS:,} characters"
            raise InputError(cause, cure="Use fewer aliases of long texts.", place=self.place(event))

    def scalar(self, event: Any, path: KeyPath) -> Any:
        text = _text(event)
        if event.style or event.tag:
            return text
        if text.lower() in _WORDS:
            return _WORDS[text.lower()]
        number = text.replace("\N{MINUS SIGN}", "-")
        if _THOUSANDS.fullmatch(number):
            cure = f"Write {number.replace(',', '')} or {number.replace(',', '.')}."
            self.ambiguous(event, path, f"{text} may have a thousands separator or a decimal comma", cure)
        if _DECIMAL_COMMA.fullmatch(number):
            number = number.replace(",", ".")
        if _INTEGER.fullmatch(number):
            return int(number)
        return float(number) if _FLOAT.fullmatch(number) else text

    def sequence(self, path: KeyPath) -> list[Any]:
        items: list[Any] = []
        previous: Any = None
        tight, spaced = [], False
        while not isinstance(event := next(self.stream), events.SequenceEndEvent):
            if previous is None or previous.start_mark.line != event.start_mark.line:
                line = self.place(event)
            self.places[*path, len(items)] = line
            items.append(self.node(event, (*path, len(items))))
            if self.splits_a_number(previous, event):
                tight.append((previous, event))
            elif previous is not None:
                spaced |= self.text[previous.end_mark.index : event.start_mark.index] == ", "
            previous = event
        for left, right in tight:
            if "." not in left.value + right.value and (spaced or re.match(r"0\d|.*;", right.value)):
                self.decimal_comma(left, right, path)
                break
        return items

    def mapping(self, path: KeyPath) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        previous = None
        while not isinstance(event := next(self.stream), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                raise InputError("a key must be plain text", place=self.place(event))
            key, start = _text(event), next(self.stream)
            self.characters += len(key)
            if _is_empty(start) and self.splits_a_number(previous, event):
                self.decimal_comma(previous, event, path)
                continue
            if _is_empty(start) and not event.style and re.fullmatch(r"\w+:.+", key):  # as in {file:D.csv}
                key, start.value = key.split(":", 1)
                start.end_mark = event.end_mark
            if key in entries:
                cause = f"duplicate key {quote(key)}, first given on line {self.places[*path, key].line}"
                self.errors.append(InputError(cause, cure="Keep one.", place=self.place(event)))
            self.places[*path, key] = self.place(event)
            value, previous = self.node(start, (*path, key)), start
            if key != "<<":
                entries[key] = value
                continue
            for defaults in value if isinstance(value, list) else [value]:
                if not isinstance(defaults, dict):
                    raise InputError("'<<' merges mappings only", place=self.place(event))
                merged = defaults | merged
        return merged | entries

    def splits_a_number(self, left: Any, right: Any) -> bool:
        """Whether only a comma, with a digit on each side, stands between two scalars."""
        if not (isinstance(left, events.ScalarEvent) and isinstance(right, events.ScalarEvent)):
            return False
        return bool(re.fullmatch(r"\d,\d", self.text[left.end_mark.index - 1 : right.start_mark.index + 1]))

    def decimal_comma(self, left: Any, right: Any, path: KeyPath) -> None:
        both = quote(f"{left.value},{right.value}")
        cause = f"the comma in {both} may be a decimal comma, but inside [ ] or {{ }} YAML splits at it"
        self.ambiguous(left, path, cause, _POINT)

    def ambiguous(self, event: Any, path: KeyPath, cause: str, cure: str) -> None:
        self.errors.append(InputError(cause, cure=cure, place=self.place(event), at=path))


def _is_empty(event: Any) -> bool:
    return isinstance(event, events.ScalarEvent) and not event.value and not event.style


def _text(event: Any) -> str:
    """JSON spells some characters as two escapes."""
    text: str = event.value
    return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _syntax_error(error: MarkedYAMLError, text: str, file: str) -> InputError:
    lines, mark = text.split("\n"), error.problem_mark or error.context_mark
    line, problem = min(mark.line, len(lines) - 1), str(error.problem or error.context)
    first = next((at for at, one in enumerate(lines) if one.strip() and one.lstrip()[0] not in "#%"), 0)
    cure = ""
    if line > first and not re.search(r":(\s|$)|^\s*[-\[{]", lines[first]):
        line, problem = first, f"{quote(lines[first].strip())} is not 'key: value'"
        cure = "If it is a title, start it with #."
    elif "\\t" in problem:
        cure = "Use spaces, not tabs."
    elif "flow" in str(error.context) and error.context_mark:
        cure = f"Check the commas and brackets from line {error.context_mark.line + 1} on."
    elif "mapping values" in problem:
        cure = "Check the indentation, and put text that holds ': ' in quotes."
    elif "block" in str(error.context):
        cure = "Check the indentation."
    return InputError(f"cannot read this as YAML: {problem}", cure=cure, place=Place(file, line + 1))
