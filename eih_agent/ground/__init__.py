"""The ground station: its messages, its client and its screen."""
