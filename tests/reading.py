"""A tiny recording, written out by the tests themselves, and what reading it must give."""

from datetime import UTC, datetime

import numpy as np
import pytest

import scenes
from fringetrack.formats.recordings import RawFile, parse_recording

START = datetime(1997, 4, 19, 23, 59, 45, tzinfo=UTC)
SIN, COS = (3 * np.sin(0.7 * np.arange(30) + 0.1)).round(5), (2 * np.cos(0.7 * np.arange(30) + 0.1)).round(5)


def table(header="time_s,sin,cos", columns=(range(30), SIN, COS), delimiter=","):
    rows = [delimiter.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([*filter(None, [header]), *rows, ""])


def read(content, sidecar=None, name="night.csv", settings=scenes.SETTINGS):
    file = RawFile(name, content.encode() if isinstance(content, str) else content)
    return parse_recording(file, sidecar and RawFile("night.yaml", sidecar.encode()), settings)


def assert_same(ingested, start=START):
    recording = ingested.recording
    assert recording.start_unix_s - start.timestamp() + recording.time_s == pytest.approx(np.arange(30), abs=1e-3)
    assert recording.visibility[:, 0] == pytest.approx(COS + 1j * SIN)
    assert not recording.flags.any()
