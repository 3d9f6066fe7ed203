"""How far a radio falls short of Shannon's formula, as a first guess."""

import math
from typing import NamedTuple


class Shortfall(NamedTuple):
    share: float = 1.0  # of log2(1 + SNR)
    top: float = math.inf  # bit/s/Hz
    least_snr_db: float = -math.inf

    def efficiency(self, shannon: float) -> float:
        if shannon < math.log2(1 + 10 ** (self.least_snr_db / 10)):
            return 0.0
        return min(self.share * shannon, self.top)


RADIOS = {
    "shannon": Shortfall(),
    # One stream of 802.11n: 72 Mbit/s in 20 MHz, of which TCP gets about two thirds.
    "wifi": Shortfall(0.35, 2.5, 2.0),
    # ns-3's uplink reaches 18% of the formula at 2 dB, and 48% at 25 dB.
    "lte": Shortfall(0.4, 3.7, -5.0),
    "nr": Shortfall(0.45, 5.5, -6.0),
    # Spreading factor 7 gives 5,470 bit/s in 125 kHz, and 12 works down to -20 dB.
    "lora": Shortfall(0.17, 5468.75 / 125e3, -20.0),
}
