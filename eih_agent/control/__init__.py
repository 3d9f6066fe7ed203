"""The controller: messages and a time in, schedules out, and no I/O."""
