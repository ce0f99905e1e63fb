"""Released names of `fringetrack.cli.options`."""

from pathlib import Path


def config_near(file: Path, given: Path | None) -> Path | None:
    """The given configuration, or else that of the archive in which a recording lies."""
    candidates = (folder / "config.yaml" for folder in file.resolve().parents)
    return given or next(
        (path for path in candidates if path.is_file() and b"instrument" in path.read_bytes().replace(b"\0", b"")), None
    )
