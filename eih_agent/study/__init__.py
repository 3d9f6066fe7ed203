"""Before a flight: sizing a payload, the paper's baselines, and its figures."""
