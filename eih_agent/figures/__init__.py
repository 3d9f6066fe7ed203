"""The paper's simulation figures: its random topologies, and the drawing."""
