"""Errors that are shown to the user as they stand, without a traceback."""


class FringetrackError(Exception):
    """Something that the user can put right. The message gives the cause and the remedy."""


class ConfigError(FringetrackError):
    """A wrong call or configuration: nothing can be reduced."""


class InputError(FringetrackError):
    """One file cannot be used; others are not affected."""

    def __init__(self, cause: str, *, file: str | None = None, line: int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.file, self.line = cause, file, line

    def __str__(self) -> str:
        place = ", ".join(part for part in (self.file, self.line and f"line {self.line}") if part)
        return f"{place}: {self.cause}" if place else self.cause

    def in_file(self, file: str) -> "InputError":
        """The same error, naming `file` unless it names one already."""
        return InputError(self.cause, file=self.file or file, line=self.line)


class StoreError(FringetrackError):
    """One of our own files cannot be read."""


class NewerFormatError(StoreError):
    """A later release wrote the file, so it is neither read nor replaced."""


class ConvergenceError(InputError):
    """An iteration did not settle, so there is no result."""


class _UnknownSessionError(StoreError, KeyError):
    """A KeyError too, as a mapping's must be."""

    __str__ = StoreError.__str__
