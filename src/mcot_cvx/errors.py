"""Every error that the package raises on purpose."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any


class McotError(Exception):
    """Base class of the package's errors."""


class ModelError(McotError, ValueError):
    """The declaration, its data or an option is at fault. The message names which."""


class TooLargeError(ModelError):
    """The work would pass a limit in `mcot_cvx.settings`, so it was not started."""


class InfeasibleError(McotError):
    """No plan meets all the constraints.

    Parameters
    ----------
    message
        The explanation. The others are kept as attributes.
    conflict
        Names of constraints that cannot hold together, though they can without any one of them.
    relaxation
        By constraint name, the least loosening that restores feasibility, in the constraint's own units:
        a float, a labelled Series for a family, or a tuple of those for a tuple of moments.
    certificate
        By constraint name, Farkas multipliers that prove the conflict.
    """

    def __init__(
        self,
        message: str,
        conflict: frozenset[str] = frozenset(),
        relaxation: Mapping[str, object] | None = None,
        certificate: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(message)
        self.conflict = conflict
        self.relaxation: dict[str, Any] = dict(relaxation or {})
        self.certificate: dict[str, Any] = dict(certificate or {})


class NotConvergedError(McotError):
    """The method stopped short of its tolerance.

    Parameters
    ----------
    message
        Why it stopped.
    solution
        Its last iterate, or None if it has none. It is kept as an attribute.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


@contextmanager
def naming_part(name: str) -> Iterator[None]:
    """Says in a `ModelError` which part of a Joint is at fault."""
    try:
        yield
    except ModelError as error:
        error.args = (f"In part {name!r}: {error}",)
        raise
