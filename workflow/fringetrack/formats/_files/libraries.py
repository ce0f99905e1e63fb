"""Other people's readers warn of things that ours check for themselves."""

import warnings


def quieten(library: str) -> None:
    """For good, since `catch_warnings` is not safe in threads. The user's own filters still come first."""
    warnings.filterwarnings("ignore", module=rf"{library}(\.|$)", append=True)
