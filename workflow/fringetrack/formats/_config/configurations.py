"""Which configuration applies to a recording: the archive's, those of the folders below it, and their dated changes."""

from pathlib import Path

from fringetrack.errors import ConfigError, InputError
from fringetrack.formats._files.limits import read_bytes
from fringetrack.formats._files.stamps import parse_moment
from fringetrack.formats.yaml_files import MOST_YAML_BYTES, load_settings, parse_mapping, validated
from fringetrack.settings import CatalogSettings, Instrument, Settings, time_zone

CONFIG_NAMES = ("config.yaml", "config.yml")
VECTOR_FORMS = ("enu_m", "xyz_m", "lmn_m")
# These hold for the whole archive.
TOP_ONLY = ("calibration", "ignore")
ASSUMED = (
    "No configuration describes the instrument, so the preprint's is assumed for a correlator's recordings; "
    "see `fringetrack init`."
)


def config_in(folder: Path) -> Path | None:
    present = [folder / name for name in CONFIG_NAMES if (folder / name).is_file()]
    if len(present) > 1:
        raise ConfigError(f"{folder} has both {' and '.join(CONFIG_NAMES)}; keep one")
    return next(iter(present), None)


def refined(settings: Settings, path: Path) -> Settings:
    """A folder's own configuration on top of that above it.

    Its instrument is taken whole, and other blocks key by key.
    """
    try:
        given, above = parse_mapping(read_bytes(path, MOST_YAML_BYTES)), settings.model_dump(exclude_unset=True)
        if misplaced := [key for key in TOP_ONLY if key in given and given[key] != above.get(key)]:
            raise InputError(f"`{misplaced[0]}` holds for the whole archive; move it to the configuration at the top")
        given = {key: value for key, value in given.items() if value is not None}
        if listed := validated(CatalogSettings, given.get("catalog", {})).path:
            own = {str(key).strip().lower(): value for key, value in given["catalog"].items()}
            given["catalog"] = own | {"path": str((path.parent / Path(listed).expanduser()).resolve())}
        if "instrument" in given:
            above = {
                key: value for key, value in above.items() if key not in ("instrument", "changes", "instrument_assumed")
            }
        merged = {k: above[k] | v for k, v in given.items() if isinstance(v, dict) and isinstance(above.get(k), dict)}
        return checked(validated(Settings, above | given | merged))
    except InputError as error:
        raise ConfigError(str(error.in_file(str(path)))) from None


def _since_unix_s(settings: Settings) -> list[float]:
    return [
        parse_moment(change.since, time_zone(settings.session.timezone), settings.session.date_order)
        for change in settings.changes
    ]


def changes_before(settings: Settings, unix_s: float) -> int:
    return sum(since_s <= unix_s for since_s in _since_unix_s(settings))


def after_changes(settings: Settings, count: int) -> Settings:
    """With the earliest `count` changes made. Each replaces the keys that it gives, and the baselines that it names."""
    instrument = settings.instrument.model_dump(exclude_unset=True)
    for _, change in sorted(zip(_since_unix_s(settings), settings.changes, strict=True), key=lambda pair: pair[0])[
        :count
    ]:
        given = {key.lower(): value for key, value in change.instrument.items()}
        baselines = given.get("baselines") or {}
        if not isinstance(baselines, dict) or baselines.keys() - settings.instrument.baselines.keys():
            raise InputError(f"changes, since {change.since}: every baseline must also be listed under `instrument`")
        instrument = (
            instrument | given | {"baselines": None if "antennas" in given else instrument["baselines"] | baselines}
        )
        instrument = validated(Instrument, instrument).model_dump(exclude_unset=True)
    return (
        settings.model_copy(update={"instrument": validated(Instrument, instrument), "changes": ()})
        if settings.changes
        else settings
    )


def checked(settings: Settings) -> Settings:
    after_changes(settings, len(settings.changes))
    return settings


def settings_near(place: Path, given: Path | None) -> Settings:
    """For a file or folder outside a run: the given configuration, or those of the folders above it."""
    folders = [place.resolve(), *place.resolve().parents]
    paths = [path for folder in folders if not given and folder.is_dir() and (path := config_in(folder))]
    # Another program's config.yaml may lie further up, so the archive begins at the highest that has an instrument.
    own = [k for k, path in enumerate(paths) if b"instrument" in path.read_bytes().replace(b"\0", b"").lower()]
    top, *below = paths[own[-1] :: -1] if own else [given or next((p for p in paths if p.parent in folders[:2]), None)]
    try:
        settings = load_settings(top)
    except ConfigError:
        if given or own:
            raise
        settings = load_settings(None)
    for path in below:
        settings = refined(settings, path) if path else settings
    return settings
