"""The errors that users are meant to read."""


class GpuStereoError(Exception):
    """Base of every error that gpu-stereo raises on purpose."""


class InputError(GpuStereoError, ValueError):
    """An input cannot be used. The message names it, the cause and the way out."""


class BackendError(GpuStereoError):
    """The backend that was asked for does not work on this machine."""


class RunError(GpuStereoError):
    """The inputs were good, but the work could not be finished."""
