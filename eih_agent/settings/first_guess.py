"""ρ and ζ for a sensor that nobody has measured yet. The hub learns the true ones as data flows."""

FIRST_GUESSES = {
    "photos": {"cycles_per_bit": 30.0, "output_ratio": 0.05},
    "logs": {"cycles_per_bit": 8.0, "output_ratio": 0.2},
    "mixed": {"cycles_per_bit": 20.0, "output_ratio": 0.3},
}
