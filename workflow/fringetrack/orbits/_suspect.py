"""What a recording suggests is wrong with its set-up."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Suspect:
    """`cause` is one of `check`'s. For the clock, `correction` is the seconds to add to the stamps."""

    cause: str
    text: str
    correction: float | None = None
