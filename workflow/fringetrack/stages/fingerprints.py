"""What each stage's result depends on. A stage is redone exactly when its fingerprint changes."""

import hashlib
import json
import re
from functools import cache
from pathlib import Path
from typing import Any

from fringetrack.bundled import PACKAGE, RESOURCES
from fringetrack.formats._config.calibrated import as_calibrated
from fringetrack.stages.job import STAGES, Run, Session

_IMPORT = re.compile(r"^\s*from fringetrack([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CHANNEL_CONSTANTS = {"instrumental_phase_deg", "instrumental_phase_sigma_deg", "gain_ratio", "quadrature_error_deg"}
_DATA_OF_MODULE = {
    PACKAGE / "sky" / "calibrators.py": [RESOURCES / "calibrators.yaml"],
    PACKAGE / "report" / "_pages" / "rendering.py": sorted((PACKAGE / "report" / "templates").glob("*.*")),
}


def digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode("utf-8", "backslashreplace")).hexdigest()


@cache
def _imports(module: Path) -> list[Path]:
    found = []
    for package, names in _IMPORT.findall(module.read_text(encoding="utf-8")):
        base = PACKAGE.joinpath(*package.split("."))
        found += (
            [base / f"{name}.py" for name in re.findall(r"\w+", names)] if base.is_dir() else [base.with_suffix(".py")]
        )
    return [path for path in found if path.is_file()]


def code_fingerprint(*modules: str, deep: bool = True) -> str:
    """Of these modules, such as "stages/orbit", and if `deep` all of the package that they import."""
    files = [PACKAGE / f"{module}.py" for module in modules]
    met = set(files)
    for file in files:  # grows as imports are found
        if file.suffix == ".py" and deep:
            new = {*_imports(file), *_DATA_OF_MODULE.get(file, [])} - met
            files += new
            met |= new
    return digest(*sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files))


def code_fingerprints() -> dict[str, str]:
    return {name: code_fingerprint(f"stages/{name}", "stages/runner") for name in (*STAGES, "index", "_link")}


def stage_settings(run: Run) -> dict[str, str]:
    """The settings that each stage reads itself, as JSON."""
    every, baselines = run.settings.model_dump(mode="json"), run.settings.instrument.baselines
    geometry = {name: one.model_dump(exclude=_CHANNEL_CONSTANTS, exclude_none=True) for name, one in baselines.items()}
    constants = {name: one.model_dump(include=_CHANNEL_CONSTANTS) for name, one in baselines.items()}
    calibrated = as_calibrated(run.settings.instrument, run.calibration)
    used: dict[str, dict[str, Any]] = {
        "ingest": {
            "baselines": list(baselines),
            "session": run.settings.session.model_dump(mode="json", exclude_unset=True),
            # Samples take their tuning, baselines and beam from it as they are read.
            **(
                {"instrument": every["instrument"] | {"baselines": geometry}}
                if run.settings.instrument.antennas or not baselines
                else {}
            ),
        },
        "source": {
            "instrument": every["instrument"] | {"baselines": geometry},
            "height_km": every["targets"]["height_km"],
            "detection": every["detection"],
            **({"calibrated": calibrated.model_dump(mode="json")} if calibrated != run.settings.instrument else {}),
        },
        "channels": {
            "constants": constants,
            "calibration": run.calibration and run.calibration.model_dump(mode="json"),
        },
        "fragments": every["fragments"],
        "orbit": {"targets": every["targets"], "beam": every["beam"]},
        "identify": {"catalog": run.settings.catalog.model_dump(mode="json", exclude={"path"})},
        "report": {"instrument_assumed": True} if run.settings.instrument_assumed else {},
    }
    return {stage: json.dumps(used.get(stage, {}), ensure_ascii=False) for stage in STAGES}


def input_fingerprint(session: Session) -> str:
    names = (session.id, session.recording, session.sidecar or "", session.problem or "")
    return digest(
        *names,
        session.recording_sha256,
        session.sidecar_sha256,
        *filter(None, [session.neighbours_sha256, session.sites_sha256]),
    )


class Fingerprinter:
    """The catalogue is in no fingerprint, since one that goes away must undo nothing. See `Provenance.catalogs`."""

    def __init__(self, run: Run) -> None:
        self.run, self.settings = run, stage_settings(run)
        self.fixed = {stage: digest(run.code[stage], self.settings[stage]) for stage in STAGES}
        self._asked = {stage: digest(self.settings[stage])[:12] for stage in STAGES}
        self._others: dict[int, Fingerprinter] = {id(run): self}

    def _of(self, session_id: str, unix_s: float | None) -> "Fingerprinter":
        run = self.run._of(session_id, unix_s)
        return self._others.get(id(run)) or self._others.setdefault(id(run), Fingerprinter(run))

    def after(
        self, before: str, stage: str, first_unix_s: float | None, last_unix_s: float | None, rulings: str = ""
    ) -> str:
        """A stage's fingerprint from the one before it."""
        return digest(before, self.fixed[stage], rulings if stage == "identify" else "")

    def chain(self, session: Session, first_unix_s: float | None, last_unix_s: float | None) -> dict[str, str]:
        chain, before = {}, input_fingerprint(session)
        undated, dated = self._of(session.id, None), self._of(session.id, first_unix_s)
        for stage in STAGES:
            own = undated if stage == "ingest" else dated
            chain[stage] = before = own.after(before, stage, first_unix_s, last_unix_s, session.rulings)
        return chain


def _basis(fingerprinter: Fingerprinter, session: Session, first_unix_s: float | None) -> dict[str, Any]:
    """What a session's state remembers of its input and settings, for when the recording has gone."""
    recorded = {key: value for key, value in vars(session).items() if key not in ("id", "retry", "redone_from")}
    return {"session": recorded, "settings": fingerprinter._of(session.id, first_unix_s)._asked}
