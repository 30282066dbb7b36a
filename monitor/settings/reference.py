"""Make docs/settings.md from the settings' definitions. `python -m` on this module prints it."""

import json
import typing
from collections.abc import Iterator

from pydantic.fields import FieldInfo

from monitor.settings.load import Section, sections_in
from monitor.settings.schema import Settings

_INTRODUCTION = """\
# Settings

<!-- Made by `make docs` from the definitions in monitor/settings. -->

Commands take `--config CONFIG.yaml` and any number of `--set key.path=value`. Except in `fit`, `-c`
is short for `--config`. The defaults are Vela's. A recording's header wins over a default, and your
setting wins over both. A path in a YAML file is relative to that file. [configs/](../configs) has
examples.
"""
_BOUNDS = {"gt": "over", "ge": "at least", "lt": "under", "le": "at most"}


def reference() -> str:
    lines = [_INTRODUCTION]
    for name, field in Settings.model_fields.items():
        lines += [f"## {name}\n", "| Setting | Default | Meaning |", "|---|---|---|"]
        lines += [*_rows(name, field), ""]
    return "\n".join(lines)


def _rows(key: str, field: FieldInfo) -> Iterator[str]:
    sections: list[type[Section]] = list(sections_in(field.annotation))
    if not sections or field.description:
        meaning = " ".join((field.description or "").split())
        yield f"| `{key}` | {'' if sections else _default(field)} | {meaning}{_range(field)} |"
    inside = f"{key}.NAME" if typing.get_origin(field.annotation) is dict else key
    for section in sections:
        for name, inner in section.model_fields.items():
            yield from _rows(f"{inside}.{name}", inner)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "must be given"
    value = field.get_default(call_default_factory=True)
    if value in (None, "", ()):
        return "none"
    text = f"{value:.8g}" if isinstance(value, float) else json.dumps(value).strip('"')
    return f"`{text}`"


def _range(field: FieldInfo) -> str:
    if typing.get_origin(field.annotation) is typing.Literal:
        return f" ({', '.join(f'`{choice}`' for choice in typing.get_args(field.annotation))})"
    bounds = {
        words: f"{getattr(limit, name):g}"
        for limit in field.metadata
        for name, words in _BOUNDS.items()
        if hasattr(limit, name)
    }
    if len(bounds) < 2:
        return ""
    if bounds.keys() == {"at least", "at most"}:
        return f" ({bounds['at least']} to {bounds['at most']})"
    return f" ({', '.join(f'{words} {value}' for words, value in bounds.items())})"


if __name__ == "__main__":
    print(reference(), end="")
