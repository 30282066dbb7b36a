"""Read YAML and `key.path=value` overrides into a validated model, with helpful errors."""

import difflib
import logging
import re
import typing
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar

import yaml
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails

from monitor.errors import InputError
from monitor.files import open_text

log = logging.getLogger(__name__)

# This allows a slip of a letter or two. Suggesting a key that is less alike would mislead.
_MIN_SIMILARITY = 0.8


class Section(BaseModel):
    """A section groups settings. The docstring under each field is its entry in the manual."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _accept_choices_in_any_case(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return given | {
            name: choice
            for name, field in cls.model_fields.items()
            for choice in typing.get_args(field.annotation)
            if isinstance(choice, str) and choice == str(given.get(name, "")).lower()
        }


Model = TypeVar("Model", bound=Section)


def _beside_its_file(path: Path, info: ValidationInfo) -> Path:
    try:
        path = path.expanduser()
    except RuntimeError:
        raise ValueError(f"there is no home folder {path.parts[0]}") from None
    folder, overridden = info.context or (Path(), ())
    return (path if path in overridden else folder / path).absolute()


RelativePath = Annotated[Path, AfterValidator(_beside_its_file)]
"""A path is relative to the YAML file that names it, or to the working folder in `--set`."""


def check_names(given: Any, what: str, example: str) -> None:
    """Raise ValueError unless `given` is a mapping whose keys are single words."""
    if not isinstance(given, dict) or not all(re.fullmatch(r"[\w-]+", key) for key in given):
        raise ValueError(f"put each {what} under a one-word name, as in {example}")


def load(model: type[Model], path: Path | None, overrides: Sequence[str] = ()) -> Model:
    """Return the settings in the YAML file at `path`, if any, with each override applied."""
    tree = _read(path) if path else {}
    if path and not any(_leaves(tree)):
        log.warning("%s: it sets nothing, so Vela's defaults apply; check that it was saved", path)
    overridden = [Path(leaf) for text in overrides for leaf in _leaves(_override(tree, text))]
    try:
        return model.model_validate(tree, context=(path.parent if path else Path(), overridden))
    except ValidationError as error:
        # A misspelt key also shows as a missing one, so the unknown key is the better clue.
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        key = f"{'.'.join(map(str, problem['loc']))}."
        names = (f"{text.partition('=')[0].strip().lower()}." for text in overrides)
        in_file = path and not any(
            key.startswith(n) or n.startswith(key.lstrip(".")) for n in names
        )
        raise InputError(f"{path}: " * bool(in_file) + _explain(model, problem)) from error


class _Loader(yaml.SafeLoader):
    """Load YAML as people mean it: keys may have any letter case, and may not be repeated.

    Only plain decimal numbers are converted, and the model interprets all other values. YAML 1.1
    would read `010` as 8, `1:30` as 90 and the name `No` as false, but `1e-7` as text.
    """

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if (name := str(key.value).lower()) in seen:
                raise yaml.MarkedYAMLError(None, None, f"{name} is set twice", key.start_mark)
            seen.add(name)
        mapping = super().construct_mapping(node, deep)
        return {str(key).lower(): value for key, value in mapping.items() if value is not None}


def _text(loader: _Loader, node: yaml.ScalarNode) -> str:
    text = str(loader.construct_scalar(node))
    if "\ufffd" in text:
        problem = f"{text!r} is in a legacy encoding; save the file as UTF-8"
        raise yaml.MarkedYAMLError(None, None, problem, node.start_mark)
    return text


def _number(loader: _Loader, node: yaml.ScalarNode) -> int | float | str:
    text = _text(loader, node)
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


for _tag in ("str", "bool", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _text)
for _tag in ("int", "float"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _number)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def _read(path: Path) -> dict[str, Any]:
    with open_text(path) as file:
        # Editors and word processors leave tabs and no-break spaces where YAML wants spaces.
        text = file.read().replace("\xa0", " ")
    text = text.expandtabs(min(map(len, re.findall(r"(?m)^ +(?=[\w-])", text)), default=2))
    try:
        tree = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}: bad YAML: {error.problem}") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path}: not a YAML text file") from error
    if tree is not None and not isinstance(tree, dict):
        advice = "; an ephemeris goes in pulsar.ephemeris" * (path.suffix.lower() == ".par")
        raise InputError(f"{path}: expected YAML lines of the form 'key: value'{advice}")
    return tree or {}


def _override(tree: dict[str, Any], override: str) -> Any:
    """Put the value of `key.path=value` in the tree, and return it."""
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"--set {override}: expected key.path=value")
    *sections, name = key.strip().lower().split(".")
    for section in sections:
        if not isinstance(tree.get(section), dict):
            tree[section] = {}
        tree = tree[section]
    try:
        tree[name] = yaml.load(text, _Loader) if text else ""
    except yaml.YAMLError:
        tree[name] = text
    return tree[name]


def _leaves(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _leaves(each)
    else:
        yield str(value)


def sections_in(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from sections_in(argument)


def keys_of(model: type[Section]) -> Iterator[str]:
    """Yield every dotted key of a model, including the names of its sections."""
    for name, field in model.model_fields.items():
        yield name
        for section in sections_in(field.annotation):
            yield from (f"{name}.{key}" for key in keys_of(section))


def _advice_on_key(key: str, known: Sequence[str]) -> str:
    """Return advice for a key that is misspelt, is in the wrong section, or is like no other."""

    def similarity(other: str) -> tuple[float, float]:
        pairs = ((key.rpartition(".")[2], other.rpartition(".")[2]), (key, other))
        of_name, of_key = (difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)
        return of_name + of_key, of_name

    def in_section(section: str) -> list[str]:
        return [name for head, _, name in (k.rpartition(".") for k in known) if head == section]

    section = key.rpartition(".")[0]
    choices = in_section(section) if section else []
    listing = f"{section} has {', '.join(choices)}" if choices else ""
    alike = [other for other in known if similarity(other)[1] >= _MIN_SIMILARITY]
    if not alike:
        return listing or f"the top level has {', '.join(in_section(''))}"
    nearest = max(alike, key=similarity)
    elsewhere = listing and nearest.rpartition(".")[0] != section
    return f"did you mean {nearest}?" + (f" Otherwise, {listing}" if elsewhere else "")


def _explain(model: type[Section], problem: ErrorDetails) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    value = problem["input"]
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "extra_forbidden":
        while isinstance(value, dict) and len(value) == 1:
            [(name, value)] = value.items()
            key += f".{name}"
        advice = _advice_on_key(re.sub(r"\.\d+", "", key), list(keys_of(model)))
        return f"unknown setting {key}; {advice}"
    if problem["type"] == "missing":
        return f"{key} must be given"
    if problem["type"] == "model_type":
        inside = [known for known in keys_of(model) if known.startswith(f"{key}.")]
        return f"{key} is a section, not a value" + (f"; try {inside[0]}" if inside else "")
    if problem["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", problem["msg"])
        if close := difflib.get_close_matches(str(value).lower(), choices, n=1, cutoff=0.3):
            reason += f"; did you mean {close[0]}?"
    # Our own validators write whole messages, which need no quote of the value.
    if problem["type"] == "value_error":
        return f"{key}: {reason}" if key else reason
    return f"{key} cannot be {value!r}: {reason}"
