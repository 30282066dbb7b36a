"""Declare the state that a stage keeps across a restart.

A class inherits from `Stateful`, and sets `SAVED` to the shape of its snapshot, with the name of an
attribute in the place of each value:

    class Timeline(Stateful):
        SAVED: ClassVar = {"grid": "_grid", "place": {"next": "_next", "shift": "_shift"}}
        _grid: Grid | None = None

Dicts and lists may nest. The key `**` lists parts whose own keys go straight into that dict.

Pydantic converts an attribute that is annotated in the body of the class, by its type. Any other
attribute must be a number, a string, an array of fixed shape, a table of one row, or a part with
its own `snapshot` and `restore`.

Snapshots are stored, so a change to `SAVED`, or to the fields of a saved type, needs a new format.
"""

from functools import cache
from typing import Annotated, Any, ClassVar, TypeAlias, TypeVar, get_type_hints

import numpy as np
from pydantic import BeforeValidator, TypeAdapter, WrapSerializer

from monitor.records.arrays import from_plain, to_plain

Snapshot: TypeAlias = dict[str, Any]
"""A snapshot holds only what JSON can, and shares nothing that its owner will change."""
_Layout: TypeAlias = str | list[Any] | dict[str, Any]

_Value = TypeVar("_Value")
DictByNumber: TypeAlias = Annotated[
    dict[int, _Value],
    BeforeValidator(lambda pairs: dict(pairs)),
    WrapSerializer(lambda values, convert: list(convert(values).items())),
]
"""Such a dict is saved as a list of pairs, because JSON would turn its keys into strings."""


class Stateful:
    """A subclass gets `snapshot` and `restore` by listing its attributes in `SAVED`."""

    SAVED: ClassVar[dict[str, Any]]
    ADDED_LATER: ClassVar[tuple[str, ...]] = ()
    """Earlier formats lack these keys. Any other key that is missing is an error."""

    def snapshot(self) -> Snapshot:
        """Return the state as plain data."""
        return dict(self._save(self.SAVED))

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot, which may have been through JSON."""
        self._load(self.SAVED, snapshot)

    def _save(self, layout: _Layout) -> Any:
        if isinstance(layout, str):
            return self._save_attribute(layout)
        if isinstance(layout, list):
            return [self._save(item) for item in layout]
        plain = {key: self._save(item) for key, item in layout.items()}
        for part in plain.pop("**", ()):
            plain |= part
        return plain

    def _load(self, layout: _Layout, plain: Any) -> None:
        if isinstance(layout, str):
            self._load_attribute(layout, plain)
        elif isinstance(layout, list):
            for item, value in zip(layout, plain, strict=True):
                self._load(item, value)
        else:
            for key, item in layout.items():
                if key == "**":
                    self._load(item, [plain] * len(item))
                elif key in plain or key not in self.ADDED_LATER:
                    self._load(item, plain[key])

    def _save_attribute(self, name: str) -> Any:
        value = getattr(self, name)
        if adapter := self._adapter_of(name):
            # Pydantic would warn of a NumPy scalar, which the store converts.
            return adapter.dump_python(value, by_alias=True, warnings=False)
        if isinstance(value, np.ndarray):
            return to_plain(value) if value.dtype.names else value.tolist()
        if hasattr(value, "snapshot"):
            return value.snapshot()
        if not np.isscalar(value):
            raise TypeError(f"{type(self).__name__}.{name} needs an annotation in the class's body")
        return value

    def _load_attribute(self, name: str, plain: Any) -> None:
        value = getattr(self, name)
        if adapter := self._adapter_of(name):
            setattr(self, name, adapter.validate_python(plain))
        elif isinstance(value, np.ndarray) and value.dtype.names:
            from_plain(plain, value)
        elif isinstance(value, np.ndarray):
            value[:] = plain
        elif hasattr(value, "restore"):
            value.restore(plain)
        else:
            setattr(self, name, plain)

    @classmethod
    @cache
    def _adapter_of(cls, name: str) -> TypeAdapter[Any] | None:
        annotation = get_type_hints(cls, include_extras=True).get(name)
        return None if annotation is None else TypeAdapter(annotation)
