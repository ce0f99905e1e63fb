"""What is stored of a pass's name and verdict."""

from dataclasses import dataclass

from fringetrack.arrays import Floats, Ints, Vectors
from fringetrack.orbits.catalog import ElementSet
from fringetrack.sky.tracks import Tracks


@dataclass(frozen=True)
class Suspect:
    """`cause` is one of `check`'s. For the clock, `correction` is the seconds to add to the stamps."""

    cause: str
    text: str
    correction: float | None = None


@dataclass(frozen=True)
class Ruling:
    """The operator's word on the pass at `unix_s`. `action` is `reject`, or `name`, with no number for no name."""

    action: str
    unix_s: float
    norad_id: int | None = None
    name: str | None = None
    note: str | None = None


@dataclass(frozen=True)
class Membership:
    """The pass is one of an object's. `solution` is the listed track that its orbit picks, if any is near.

    With `names_it`, the pass has its name from the object's other passes.
    """

    object_id: str
    solution: int | None
    names_it: bool = False


@dataclass(frozen=True)
class Verdict:
    """What a pass has settled and what it has not, in plain words.

    `kind` is unique, ambiguous, doubtful, unpinned or fixed, and speaks of the track found without a catalogue.
    `standing` speaks of the track to use: it is `identified` for a named pass, and otherwise the same.
    `suspect` is why no track is vouched for. `hint` is a mistake in the set-up that the pass would agree with.
    Under a `ruling` the standing is the operator's, and may be `rejected`.
    """

    kind: str
    text: str
    remedy: str | None
    warnings: tuple[str, ...]
    standing: str = ""
    conditions: tuple[str, ...] = ()
    suspect: Suspect | None = None
    hint: Suspect | None = None
    ruling: Ruling | None = None
    membership: Membership | None = None


@dataclass(frozen=True)
class Candidate:
    norad_id: int
    name: str
    probability: float
    age_days: float


@dataclass(frozen=True)
class Match:
    """The identified object: observed minus predicted, and the track that results.

    `late_s` is positive when the satellite came later than predicted. `across_km` is towards the orbit's
    pole. The `expected_*` are the 1σ that the elements' age explains; `departs` is set beyond three of them.
    `shift` holds the fitted parameters of `matching`. `companions` are docked to it. `lead_s` is how far it ran
    ahead of the stamps, whether the clock or the orbit is to blame. `lags` are the samples by which each
    baseline's channel had to be taken as late.
    """

    elements: ElementSet
    probability: float
    age_days: float
    late_s: float
    late_sigma_s: float
    expected_late_s: float
    across_km: float
    across_sigma_km: float
    expected_across_km: float
    departs: bool
    turns: Ints
    shift: Floats
    tracks: Tracks
    predicted_enu: Vectors
    carrier_hz: float | None = None
    mirror_image: int | None = None
    companions: tuple[Candidate, ...] | None = None
    lead_s: float | None = None
    lead_sigma_s: float | None = None
    lags: Floats | None = None
    received_hz: Floats | None = None


@dataclass(frozen=True)
class PassIdentity:
    """`candidates` are the likeliest objects, best first. `match` is None unless one is sure.

    `withheld` says why the best is not named although it is likelier than not.
    """

    candidates: tuple[Candidate, ...]
    unlisted_probability: float
    match: Match | None
    withheld: str | None = None
    strayed: bool | None = None
    suspect: Suspect | None = None


@dataclass(frozen=True)
class Identities:
    """`objects` counts the element sets that were near enough in date; with none, `passes` holds None.

    `age_days` is the median age of those element sets.
    """

    objects: int
    passes: tuple[PassIdentity | None, ...]
    warnings: tuple[str, ...]
    catalog_notes: tuple[str, ...] = ()
    suspect: Suspect | None = None
    verdicts: tuple[Verdict, ...] | None = None
    age_days: float | None = None
