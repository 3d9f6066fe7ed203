"""The reference data path: sensors upload, the hub computes on η and forwards, the centre writes.

    outbox → sender ══ wire ══▶ intake → store → hub ══ wire ══▶ collector → inbox

Each hop answers only for what is on its disk, and keeps a chunk until the next hop has answered.
A chunk may therefore travel twice, and every receiver takes it once.
"""
