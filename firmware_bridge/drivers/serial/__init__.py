"""The link to a radio's microcontroller, and in eih_link.c the firmware's end of it."""
