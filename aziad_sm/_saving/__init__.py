"""The saved form of everything that users hold: plain data, public names and a format number.

A change to any ``_state`` needs a new ``FORMAT``, a step in ``migrations`` and a fixture in
``tests/data``.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

from .migrations import upgrade
from .plain_data import plain, revive

FORMAT = 4


class Saved:
    """Pickles as a dictionary. Public subclasses are found under ``aziad_sm`` itself.

    A subclass with a ``_state`` of its own ends its construction with ``_note_built``, so that
    the attributes which users set afterwards are saved too.
    """

    def __init_subclass__(cls, public: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        if public:
            cls.__module__ = "aziad_sm"

    def _state(self) -> dict[str, Any]:
        return dict(vars(self))

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def _note_built(self) -> None:
        self._built = {**vars(self), "_built": None}

    def __getstate__(self) -> dict[str, Any]:
        added = set_since(self, self._built) if "_built" in vars(self) else {}
        return {"format": FORMAT, "state": plain(self._state()), "added": plain(added)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if saved["format"] > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {saved['format']}, and this "
                f"version of aziad_sm reads formats up to {FORMAT}. Upgrade aziad_sm."
            )
        kinds = [kind.__name__ for kind in type(self).__mro__]
        self._restore(upgrade(kinds, revive(saved["state"]), saved["format"]))
        for name, value in revive(saved.get("added", {})).items():
            setattr(self, name, value)


def set_since(item: Any, built: dict[str, Any]) -> dict[str, Any]:
    """The attributes that are new, or public and replaced, since ``item`` had just ``built``."""
    return {
        name: value
        for name, value in vars(item).items()
        if (name not in built or (value is not built[name] and not name.startswith("_")))
        and not isinstance(getattr(type(item), name, None), cached_property)
    }
