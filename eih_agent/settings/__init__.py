"""Users' files, turned into frozen dataclasses."""
