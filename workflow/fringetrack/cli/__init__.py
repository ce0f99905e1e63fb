"""The fringetrack command."""

import fringetrack.pipeline  # noqa: F401 (limits BLAS threads before any command loads numpy)
