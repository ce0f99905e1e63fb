"""How a recording's name gives its session's id and its sidecar's name."""

SIDECAR_SUFFIXES = (".yaml", ".yml", ".YAML", ".YML")


def stem_of(name: str) -> str:
    """A name without its extension, of which .gz may be a second part."""
    name = name[:-3] if name.lower().endswith(".gz") else name
    stem, _, extension = name.rpartition(".")
    return stem if stem and not stem.endswith("/") and "/" not in extension else name
