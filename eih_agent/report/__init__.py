"""A flight as one HTML page."""
