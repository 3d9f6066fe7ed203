"""Well-known formats by name, for the refusal of a file that a reader cannot use."""

import re

_TEXT = (
    (r"\A(?:\d{1,9}\s*\n){20}", "a Mahimahi trace, or bare numbers with no header"),
    (r'"end_device_ids"', "The Things Stack's uplinks, which no source reads"),
    (r'"rxpk"\s*:', "a Semtech packet forwarder's output, which no source reads"),
    (r'"dev(?:EUI|Eui)"', "ChirpStack's events, for `eih source chirpstack`"),
    (r'"(?:ue_list|cell_metrics|pusch_snr_db)"', "srsRAN's metrics, for `eih source srsran`"),
    (r"Station (?:\w\w:){5}\w\w \(on ", "iw's station dump, for `eih source iw`"),
    (r"^Survey data from ", "iw's survey, which has no station's signal; use `station dump`"),
    (r"^flags=\[AUTH\]", "hostapd_cli's all_sta; use `iw dev DEVICE station dump`"),
    (r"Link Quality[=:]\d", "iwconfig's output; use `iw dev DEVICE station dump`"),
    (r'\] Interval +Transfer|"test_start"', "iperf3's output, which is a trace of a link's rate"),
    (r"^PING \S+ ?\(|icmp_seq=\d|^Reply from \S+ bytes=", "ping's output, which has no rate"),
    (r'Speedtest by Ookla|"isp"\s*:.*"upload"|"upload".*"isp"\s*:', "a single Speedtest result"),
    (r'"round_trips"\s*:|^seq=\d+ rtt=', "IRTT's output, which has no rate"),
    (r"^\$G[PNLA](?:GGA|RMC|GSV),", "a GPS receiver's NMEA sentences"),
    (r"<(?:gpx|kml)[ >]", "a GPX or KML track"),
    (r"^FMT, ?128, ?89,", "an ArduPilot DataFlash log; `eih source mavlink` reads a .tlog"),
)
_BINARY = (
    (rb"ULog\x01\x12\x35", "a PX4 ULog; `eih source mavlink` reads a .tlog"),
    (rb"\xa3\x95\x80", "an ArduPilot DataFlash log; `eih source mavlink` reads a .tlog"),
    (rb"[\xd4\x4d][\xc3\x3c]\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n", "a packet capture (pcap)"),
    (rb"\x00[\x04-\x07].{6}[\xfd\xfe]", "a MAVLink .tlog, for `eih source mavlink`"),
    (rb"#ROSBAG|\x89MCAP", "a ROS bag"),
)


def binary_format(start: bytes) -> str | None:
    return next((name for magic, name in _BINARY if re.match(magic, start, re.DOTALL)), None)


def text_format(start: str) -> str | None:
    return next((name for mark, name in _TEXT if re.search(mark, start[:8192], re.MULTILINE)), None)
