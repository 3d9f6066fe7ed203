"""Drivers: units that apply schedules to Linux and to a radio's microcontroller."""
