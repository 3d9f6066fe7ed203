"""After a flight: reading its record, deciding it again, and drawing it."""
