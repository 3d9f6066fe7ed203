"""The two ways a command can fail. Each message says what was wrong and what would be right."""


class InputError(ValueError):
    """A file, flag or value is wrong. The command line exits 2."""


class Refusal(Exception):
    """The input was fine, but the job cannot be done. The command line exits 1."""
