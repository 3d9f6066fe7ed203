"""Mean spectral efficiency under fading."""

import math

EULER = 0.5772156649015329
_LN2 = math.log(2)


def rayleigh_efficiency(mean_snr: float) -> float:
    """E[log2(1 + SNR)] under Rayleigh fading with this linear mean: e^x·E1(x)/ln 2, x = 1/mean."""
    if mean_snr < 1e-17:
        return mean_snr / _LN2
    x = 1 / mean_snr
    if x < 2:
        term, series = -1.0, 0.0
        for k in range(1, 26):
            term *= -x / k
            if series == (series := series + term / k):
                break
        return math.exp(x) * (series - EULER - math.log(x)) / _LN2
    # The continued fraction gives the product whole, where e^x alone would overflow.
    tail = 0.0
    for k in range(6 + int(100 / x), 0, -1):
        tail = k * k / (x + 2 * k + 1 - tail)
    return 1 / (x + 1 - tail) / _LN2
