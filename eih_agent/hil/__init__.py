"""Hardware in the loop: a protocol check for one unit, and a bench for whole missions."""
