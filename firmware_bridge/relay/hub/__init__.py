"""The hub's part of the data path: receiving, storing, computing and forwarding."""
