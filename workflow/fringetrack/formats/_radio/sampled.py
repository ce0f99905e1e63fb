"""Recordings of voltage samples: what they are correlated with, and when that has to be done again."""

import json
from collections.abc import Sequence
from pathlib import Path

from fringetrack.errors import InputError
from fringetrack.formats._radio.captures import SampleFiles
from fringetrack.formats._radio.sample_files import describe_samples, holds_spectra
from fringetrack.settings import Facts, Settings

USUAL_INTEGRATION_S = 1.0


def correlation_settings(facts: Facts, settings: Settings) -> str:
    """All that the cross spectra depend on, besides the samples."""
    samples = facts.samples and facts.samples.model_dump(mode="json", exclude_none=True)
    return json.dumps([samples, facts.frequency_mhz, facts.start is None, len(settings.instrument.antennas or ())])


def antenna_count(settings: Settings) -> int:
    return len(settings.instrument.antennas or ()) or 1


def configured_samples(paths: Sequence[Path], facts: Facts, settings: Settings) -> SampleFiles | Sequence[Path]:
    """Files of spectra need no description."""
    instrument = settings.instrument
    if holds_spectra(paths[0]):
        return paths
    if instrument.baselines and not instrument.antennas:
        raise InputError(
            "it holds samples, so the configuration must list `antennas` under `instrument`, one a channel"
        )
    return describe_samples(paths, facts, antenna_count(settings), 1e6 * (instrument.frequency_mhz or 0))


def correlate(
    paths: Sequence[Path], facts: Facts, settings: Settings, target: Path, fingerprint: str, most_s: float = 1e9
) -> None:
    """A refusal is stored too, so that it is not met again every night."""
    from fringetrack.formats._radio.spectra_file import write_refusal, write_spectra

    try:
        files = configured_samples(paths, facts, settings)
        write_spectra(
            target, files, (facts.samples and facts.samples.integration_s) or USUAL_INTEGRATION_S, fingerprint, most_s
        )
    except InputError as error:
        write_refusal(target, error, fingerprint)
