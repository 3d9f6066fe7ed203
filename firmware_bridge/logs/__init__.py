"""Measurement logs as people and their tools save them. Start at `samples.Samples`."""


class LogError(ValueError):
    """A file cannot be read as asked. The message says why; the caller adds the file's name."""
