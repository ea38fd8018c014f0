"""The errors that users are meant to read."""

from collections.abc import Collection


class GpuStereoError(Exception):
    """Base of every error that gpu-stereo raises on purpose."""


class InputError(GpuStereoError, ValueError):
    """An input cannot be used. The message names it, the cause and the way out."""


class BackendError(GpuStereoError):
    """The backend that was asked for does not work on this machine."""


class RunError(GpuStereoError):
    """The inputs were good, but the work could not be finished."""


def check_choice(what: str, given: object, choices: Collection[str]) -> None:
    """Refuses a name that is not among `choices`, and offers the nearest."""
    if not isinstance(given, str) or given not in choices:
        from difflib import get_close_matches

        nearest = get_close_matches(str(given).lower(), choices, 1, 0.5)
        advice = f"Did you mean {nearest[0]}?" if nearest else f"Choose among {', '.join(choices)}."
        raise InputError(f"{what}: {str(given)[:60]} is not known. {advice}")
