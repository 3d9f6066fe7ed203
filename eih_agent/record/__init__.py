"""The flight record: its format, writing it, reading it, and deciding it again."""
