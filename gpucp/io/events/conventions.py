"""Choices between two ways to write a value, such as day or month first, made on the evidence of every row."""

from collections.abc import Callable, Mapping
from itertools import permutations

import polars as pl

from gpucp.base import InputError
from gpucp.io.events.batches import Column
from gpucp.io.events.options import option


class Reread(Exception):
    """A row has shown that earlier ones were read in the wrong way. The reader now knows the right one."""


class Convention:
    """Values are read in a provisional way until one turns up that can be read in only one.

    `given` is the user's word. `inherited` comes from the tensor in `like=`, and holds only while the rows don't
    decide. `meanings` puts each choice into words.
    """

    def __init__(self, name: str, meanings: Mapping[str, str], given: str | None, inherited: str | None) -> None:
        self._name, self._meanings, self.given = name, meanings, given
        self._inherited = inherited if inherited in meanings else None
        self.choice = given or self._inherited or next(iter(meanings))
        self._evidence: str | None = None  # The value that decided it.
        self._doubt: str | None = None  # The first value that needs a decision.
        self._relied_on = False

    @property
    def settled(self) -> bool:
        return self.given is not None or self._evidence is not None

    @property
    def outcome(self) -> str | None:
        """The choice, if it mattered."""
        return self.choice if self.settled or self._relied_on else None

    def read(self, column: Column, parse: Callable[[str], pl.Series], usual: str | None = None) -> pl.Series:
        """`parse` gives null for what a choice can't read. `usual` is what such values mean unless shown otherwise."""
        if self.settled:
            return self._read_as_settled(column, parse)
        readings = {choice: parse(choice) for choice in self._meanings}
        for choice, other in permutations(readings):
            if (telling := readings[choice].is_not_null() & readings[other].is_null()).any():
                overturned = self._relied_on and choice != self.choice
                self.choice, self._evidence = choice, column.cite(telling)
                if overturned:
                    raise Reread
                return self._read_as_settled(column, parse)
        one, another = readings.values()
        if (differing := one != another).any():
            self._rely_on(self._inherited or usual, column.cite(differing))
        return readings[self.choice]

    def conclude(self) -> None:
        if self._doubt is not None and not self.settled:
            choices = " or ".join(option(self._name, choice) for choice in self._meanings)
            raise InputError(
                f"{self._doubt} is ambiguous: it may have {' or '.join(self._meanings.values())}, and no other row "
                f"tells which. Pass {choices}."
            )

    def explanation(self) -> str | None:
        """Why the choice was made, unless it was the user's or didn't matter."""
        if self.given is not None or self.outcome is None:
            return None
        reason = "as in like=" if self._inherited else "as is usual for their form"
        return f"{self._meanings[self.choice]}, {f'as shown by {self._evidence}' if self._evidence else reason}"

    def _rely_on(self, presumed: str | None, cited: str) -> None:
        if presumed is None or (self._relied_on and presumed != self.choice):
            self._doubt = self._doubt or cited
        else:
            self.choice = presumed
        self._relied_on = True

    def _read_as_settled(self, column: Column, parse: Callable[[str], pl.Series]) -> pl.Series:
        values = parse(self.choice)
        if self.given is None and values.null_count() > column.values.null_count():
            (other,) = set(self._meanings) - {self.choice}
            if (clashing := values.is_null() & parse(other).is_not_null()).any():
                raise InputError(
                    f"{column.cite(clashing)} has {self._meanings[other]}, but {self._evidence} has "
                    f"{self._meanings[self.choice]}. They must all be written in one way."
                )
        return values
