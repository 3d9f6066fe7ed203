"""Shared air for mac80211_hwsim: frames take time and get lost, and radios take turns.

The arguments are how many times its real time a frame takes, and the stations' SNRs in dB. Radio 0
is the access point. /run/airtime holds each station's seconds on the air, lost frames included.
There are no collisions, and the thresholds are not calibrated.
"""

import json
import random
import select
import socket
import struct
import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

NOISE_DBM = -92
# In the order of hwsim's rates: Mbit/s, and the SNR at which half of the frames get through.
RATES = [(1, -2), (2, 1), (5.5, 4), (11, 8), (6, 3), (9, 5), (12, 7), (18, 9)]
RATES += [(24, 12), (36, 16), (48, 20), (54, 22)]
REGISTER, FRAME, TX_INFO = 1, 2, 3  # hwsim's commands, and below its attributes
RECEIVER, TRANSMITTER, BODY, FLAGS, RX_RATE, SIGNAL, TRIES, COOKIE = range(1, 9)
FREQUENCY, ACKED = 19, 4


def packed(family, command, fields):
    body = struct.pack("BBxx", command, 1)
    for kind, value in fields.items():
        value = struct.pack("i", value) if isinstance(value, int) else value
        body += struct.pack(f"HH{len(value)}s0I", 4 + len(value), kind, value)
    return struct.pack("IHH8x", 16 + len(body), family, 1) + body


def unpacked(message):
    fields, rest = {}, message[20:]
    while rest:
        size, kind = struct.unpack_from("HH", rest)
        fields[kind], rest = rest[4:size], rest[-(-size // 4) * 4 :]
    return fields


def play(frame, snr_db):
    """Follows the sender's list of rates and tries: the time, the tries made, the rate that won."""
    broadcast, time_us, made, failures = frame[BODY][4] & 1, 0.0, b"", 0
    for rate, most in struct.iter_unpack("bB", frame[TRIES]):
        for count in range(1, most + 1 if rate >= 0 else 0):
            mbps, needed_db = RATES[rate]
            backoff_us = 9 * min(2 ** (3 + failures), 512)
            time_us += backoff_us + (260 if rate < 4 else 100) + 8 * len(frame[BODY]) / mbps
            if broadcast or random.gauss(snr_db, 1.5) > needed_db:
                return time_us, made + bytes([rate, count]), rate
            failures += 1
        made += bytes([rate, most]) if rate >= 0 else b""
    return time_us, made, None


def main(slowness, *snrs_db):
    link = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, 16)  # generic netlink
    link.setsockopt(socket.SOL_SOCKET, 33, 1 << 23)  # SO_RCVBUFFORCE
    link.send(packed(16, 3, {2: b"MAC80211_HWSIM\0"}))  # asks for the family's number
    family = int.from_bytes(unpacked(link.recv(1 << 16))[1], sys.byteorder)
    link.send(packed(family, REGISTER, {}))
    radios = range(len(snrs_db) + 1)
    waiting, airtime_s = [deque() for _ in radios], [0.0] * len(snrs_db)
    turn, free_s, written_s = 0, 0.0, 0.0
    while True:
        if time.monotonic() > written_s + 0.2:
            written_s = time.monotonic()
            Path("/run/airtime.new").write_text(json.dumps(airtime_s))
            Path("/run/airtime.new").rename("/run/airtime")
        if not any(waiting):
            select.select([link], [], [], 0.2)
            free_s = time.monotonic()
        with suppress(BlockingIOError):
            while message := link.recv(1 << 13, socket.MSG_DONTWAIT):
                if struct.unpack_from("H10xB", message, 4) == (family, FRAME):
                    frame = unpacked(message)
                    waiting[frame[TRANSMITTER][4]].append(frame)
        if not any(waiting):
            continue
        turn = next(r for r in (*radios[turn + 1 :], *radios) if waiting[r])
        frame = waiting[turn].popleft()
        broadcast, addressed = frame[BODY][4] & 1, frame[BODY][8] % len(radios)
        station = (turn or addressed) - 1  # an acknowledgement is part of its upload
        time_us, made, rate = play(frame, snrs_db[station])
        free_s += time_us * slowness / 1e6
        airtime_s[station] += time_us * slowness / 1e6 * (not broadcast)
        time.sleep(max(0.0, free_s - time.monotonic()))
        heard = {SIGNAL: round(NOISE_DBM + snrs_db[station]), FREQUENCY: frame[FREQUENCY]}
        for radio in () if rate is None else set(radios) - {turn} if broadcast else [addressed]:
            fields = {RECEIVER: bytes([0x42, 0, 0, 0, radio, 0]), BODY: frame[BODY], RX_RATE: rate}
            link.send(packed(family, FRAME, fields | heard))
        flags = frame[FLAGS][0] | ACKED * (rate is not None and not broadcast)
        made += b"\xff\0" * (4 - len(made) // 2)
        fields = {TRANSMITTER: frame[TRANSMITTER], COOKIE: frame[COOKIE], FLAGS: flags, TRIES: made}
        link.send(packed(family, TX_INFO, fields | heard))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
