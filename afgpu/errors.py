"""The errors that afgpu raises on purpose. Their messages are written for users."""


class AfgpuError(ValueError):
    """A fault in the input or the request, as opposed to a fault in afgpu."""


class ReadError(AfgpuError):
    """A file cannot be read. The message names the file and the cause."""


class NotARecordingError(ReadError):
    """A file is sound but holds no recording: a label table, say."""


class UsageError(AfgpuError):
    """The options contradict each other, the model or an earlier run."""


class DeviceError(AfgpuError):
    """The GPU failed. No file is to blame, and none can be scored after it."""


def first_line(error: BaseException) -> str:
    """Return the first line of a library's error, to be quoted within a sentence."""
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
