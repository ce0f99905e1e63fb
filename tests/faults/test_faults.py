from commands import ROOT
from faults.break_and_test import FAULTS


def test_every_deliberate_fault_still_fits_the_code():
    texts = {
        name: (ROOT / "workflow/fringetrack" / one["file"]).read_text(encoding="utf-8") for name, one in FAULTS.items()
    }
    assert [name for name, one in FAULTS.items() if one["right"] not in texts[name]] == []
