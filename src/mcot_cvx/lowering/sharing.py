"""Properties that are worked out once for all the programs that differ only in their cost."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Self, TypeAlias, TypeVar

T = TypeVar("T")
Shared: TypeAlias = dict[str, object]  # values by the name of their property


@dataclass(frozen=True, eq=False)
class Sharing:
    """Holds the values of its `cost_free` properties. A copy made by `dataclasses.replace` starts with none."""

    shared: Shared = field(default_factory=dict, init=False, repr=False)

    def sharing(self, shared: Shared) -> Self:
        """Take on the values of a twin, and add to them from now on. It is for an object that was just made."""
        vars(self).update(shared, shared=shared)
        return self


class cost_free(cached_property[T]):
    """A cached property of a `Sharing`. It must not read the cost, or hold on to a program."""

    if not TYPE_CHECKING:  # to which it is a `cached_property`

        def __get__(self, owner: Sharing | None, kind: type | None = None) -> object:
            if owner is None:
                return self
            name = self.attrname
            if name not in owner.shared:
                owner.shared[name] = self.func(owner)
            value = owner.__dict__[name] = owner.shared[name]
            return value
