"""Where the Snakefile, profiles, configuration and resources are, in a checkout or an installed wheel."""

from pathlib import Path

PACKAGE = Path(__file__).resolve().parent
ROOT = PACKAGE / "bundle" if (PACKAGE / "bundle").is_dir() else PACKAGE.parent.parent

SNAKEFILE = ROOT / "Snakefile"
PROFILES = ROOT / "workflow" / "profiles"
DEFAULT_CONFIG = ROOT / "config" / "config.yaml"
RESOURCES = ROOT / "resources"
