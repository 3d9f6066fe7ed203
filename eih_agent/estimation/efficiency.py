"""What one channel report is worth in bit/s/Hz, by its kind."""

import math

from eih_agent.planning.fading import EULER, rayleigh_efficiency

# Under Rayleigh fading the mean of the dB values lies this far below the linear mean: 2.507 dB.
_LOG_MEAN_BIAS_DB = 10 * EULER / math.log(10)

# No receiver measures outside this range. Radios use such values (±99.9, 127, 255) for "unknown".
SNR_RANGE_DB = (-60.0, 90.0)

# 3GPP TS 38.214, tables 5.2.2.1-2 and 5.2.2.1-3. CQI 0 means out of range.
_CQI_EFFICIENCY = {
    "cqi": (
        *(0.0, 0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766),
        *(1.9141, 2.4063, 2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547),
    ),
    "cqi_256qam": (
        *(0.0, 0.1523, 0.3770, 0.8770, 1.4766, 1.9141, 2.4063, 2.7305),
        *(3.3223, 3.9023, 4.5234, 5.1152, 5.5547, 6.2266, 6.9141, 7.4063),
    ),
}
CQI_KINDS = tuple(_CQI_EFFICIENCY)


def sample_efficiency(kind: str, value: float, noise_dbm: float) -> float | None:
    """The efficiency that one report stands for, or None if no radio could have measured it."""
    if kind in _CQI_EFFICIENCY:
        if not 0 <= value <= 15:
            return None
        table, below = _CQI_EFFICIENCY[kind], min(int(value), 14)  # a mean lies between two rows
        return table[below] * (below + 1 - value) + table[below + 1] * (value - below)
    if kind == "rssi_dbm":
        if not value < 0:  # Wi-Fi drivers print 0 or a positive number when they do not know
            return None
        value -= noise_dbm
    if not SNR_RANGE_DB[0] <= value <= SNR_RANGE_DB[1]:
        return None
    if kind == "log_mean_snr_db":
        return rayleigh_efficiency(10 ** ((value + _LOG_MEAN_BIAS_DB) / 10))
    snr = 10 ** (value / 10)
    return rayleigh_efficiency(snr) if kind == "mean_snr_db" else math.log2(1 + snr)
