"""Properties that are worked out once for all the programs that differ only in their cost."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, TypeVar

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Sharing:
    """Holds the values of its `cost_free` properties. A copy made by `dataclasses.replace` starts with none."""

    shared: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def sharing(self, shared: dict[str, Any]) -> Self:
        """Take on the values of a twin, and add to them from now on. It is for an object that was just made."""
        vars(self).update(shared, shared=shared)
        return self


class cost_free(cached_property[T]):
    """A cached property of a `Sharing`. It must not read the cost, or hold on to a program."""

    def __get__(self, owner: Any, kind: type | None = None) -> Any:
        if owner is None:
            return self
        name = self.attrname
        if name not in owner.shared:
            owner.shared[name] = self.func(owner)
        value = owner.__dict__[name] = owner.shared[name]
        return value
