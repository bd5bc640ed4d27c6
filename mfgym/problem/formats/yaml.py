"""Problem files in YAML, built from parser events.

PyYAML's own loader reads 1e-3 as text and 010 as eight, keeps the last of two equal keys, and
expands merges without bound. Only its parser is used here.
"""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from mfgym.errors import MfgymError
from mfgym.problem.formats.text import decode, syntax_error
from mfgym.problem.values import COMMA_ADVICE, MAX_NESTING, MAX_YAML_VALUES, plain_value

_CORE = "tag:yaml.org,2002:"
_TAGS = {None, *(_CORE + name for name in ("str", "int", "float", "seq", "map"))}


def parse(data: bytes) -> Any:
    text = decode(data)
    try:
        return _Builder(text).document()
    except yaml.MarkedYAMLError as error:
        # An unfinished key is only noticed a line later; its context is the line at fault.
        mark = error.context_mark if "simple key" in str(error.context) else error.problem_mark
        line = mark.line + 1 if mark else 1
        if no_break := re.search(r":\xa0", text):  # read as part of a key, so noticed only later
            line = text.count("\n", 0, no_break.start()) + 1
        advice = "Indent with spaces, not tabs." if re.search(r"(?m)^ *\t", text) else ""
        raise syntax_error(text, line, f"not valid YAML ({error.problem})", advice) from None
    except yaml.YAMLError as error:
        raise MfgymError(f"not valid YAML: {' '.join(str(error).split())}") from None


def dump(keys: dict[str, Any]) -> bytes:
    style = None if any(isinstance(value, list) for value in keys.values()) else False
    options: dict[str, Any] = {"sort_keys": False, "allow_unicode": True}
    return yaml.dump(keys, Dumper=_Dumper, default_flow_style=style, **options).encode()


class _Builder:
    """Builds plain values, and counts them as if every alias were written out."""

    def __init__(self, text: str) -> None:
        self.text = text
        loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        self.events: Iterator[Any] = yaml.parse(text, loader)
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.count = 0

    def error(self, event: Any, complaint: str, advice: str = "") -> MfgymError:
        return syntax_error(self.text, event.start_mark.line + 1, complaint, advice)

    def document(self) -> Any:
        result = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent) and getattr(event, "value", None) != "":
                if result is not None:
                    raise self.error(event, "a second document", "Keep one problem in a file.")
                result = self.node(event, 0)
        return {} if result is None else result

    def children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def count_values(self, event: Any, values: int) -> None:
        self.count += values
        if self.count > MAX_YAML_VALUES:
            complaint = f"more than the limit of {MAX_YAML_VALUES:,} values, counting aliases"
            raise self.error(event, complaint, "Put large arrays in an .npz file.")

    def node(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(event, "an alias with no complete anchor above it")
            value, size = self.anchors[event.anchor]
            self.count_values(event, size)
            return value
        if depth > MAX_NESTING:
            raise self.error(event, f"nested deeper than the limit of {MAX_NESTING}")
        if event.tag not in _TAGS:
            raise self.error(event, "tags are not read", "Write plain numbers, lists and text.")
        start = self.count
        self.count_values(event, 1)
        if isinstance(event, yaml.SequenceStartEvent):
            value = [self.node(child, depth + 1) for child in self.children()]
        elif isinstance(event, yaml.MappingStartEvent):
            value = self.mapping(depth + 1)
        elif event.style or event.tag == _CORE + "str":
            value = event.value
        elif event.value:
            value = plain_value(event.value)
        else:
            raise self.error(event, "no value", "Give one, or remove the line.")
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - start
        return value

    def mapping(self, depth: int) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for event in self.children():
            key = self.node(event, depth)
            if not isinstance(key, str):
                advice = COMMA_ADVICE if isinstance(key, int) else ""
                raise self.error(event, "expected the name of a key", advice)
            if key in table:
                raise self.error(event, f"duplicate key {key[:80]!r}", "Keep one.")
            table[key] = self.node(next(self.events), depth)
            if key == "<<":
                if not isinstance(table[key], list):
                    table[key] = [table[key]]
                if not all(isinstance(source, dict) for source in table[key]):
                    raise self.error(event, "only tables can be merged")
        for source in table.pop("<<", []):
            table = source | table
        return table


class _Dumper(yaml.SafeDumper):
    def represent_str(self, data: str) -> yaml.ScalarNode:
        # PyYAML would leave a label such as "1e3" bare, and it would come back as a number.
        style = None if plain_value(data) == data else '"'
        return self.represent_scalar(_CORE + "str", data, style)


_Dumper.add_representer(str, _Dumper.represent_str)
