"""Results folders of any size for the archive's pages: states alone, copied from one session and redated."""

from datetime import UTC, datetime, timedelta

from fringetrack.stages.job import STATE_FILE
from fringetrack.store.versions import write_record

FIRST, EACH_NIGHT, SATELLITES = datetime(2020, 1, 1, 20, tzinfo=UTC), 30, 400


def add_sessions(out, entry, numbers, satellites=SATELLITES, **changes):
    """Their ids. Every fifth pass is unnamed."""
    for k in numbers:
        start = FIRST + timedelta(days=k // EACH_NIGHT, minutes=20 * (k % EACH_NIGHT))
        stamps = {
            key: f"{start + timedelta(minutes=m):%FT%T}.000Z" for key, m in (("start", 0), ("peak", 5), ("end", 9))
        }
        number = 1 + 7 * k % satellites
        named = {"norad_id": number, "name": f"MADE-UP {number}"} if k % 5 else {"norad_id": None, "name": None}
        own = entry | {key: stamps[key] for key in ("start", "end")} | {"night": f"{start - timedelta(hours=12):%F}"}
        own["passes"] = [entry["passes"][0] | stamps | named | changes]
        write_record(out / "sessions" / session_id(k) / STATE_FILE, {"entry": own})
    return [session_id(k) for k in numbers]


def session_id(number):
    return f"{number // 1000}/s{number}"
