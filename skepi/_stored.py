"""The format version of everything users pickle."""

from collections.abc import Callable
from typing import Any

FORMAT_VERSION = 1

# version -> function that rewrites an object's state from that version to the next
_MIGRATIONS: dict[int, Callable[[type, dict[str, Any]], dict[str, Any]]] = {}


class Stored:
    """Mixin that stamps pickles with the format version and migrates older ones."""

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {**(state or {}), "_skepi_format": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_skepi_format")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, but this skepi reads "
                f"formats up to {FORMAT_VERSION}. Upgrade skepi."
            )
        for older in range(version, FORMAT_VERSION):
            state = _MIGRATIONS[older](type(self), state)
        getattr(super(), "__setstate__", self.__dict__.update)(state)
