"""Caps, subchannels, noise and priority, solved by scipy alone."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from scipy.optimize import brentq, linprog
from scipy.special import exp1, hyperu

from eih_agent import Capacity, Demand

LIMITS = ("noise", "subchannels", "caps")


def random_case(random, limits, count=None):
    """A hub in flight, with each limit set about where it starts to matter."""
    count = count or random.integers(2, 7)
    hub = Capacity(*10 ** random.uniform([5, 5, 8.5], [6.3, 6.3, 10.5]))
    low, high = [1e6, 0.5, 100, 0.01, 0, 0], [1e8, 10, 5000, 0.6, 3e7, 3e6]
    columns = random.uniform(low, high, (count, 6)).T
    columns[4:] *= random.random((2, count)) < 0.4

    def some(values, otherwise=math.inf, share=0.7):
        return np.where(random.random(count) < share, values, otherwise)

    extra = {"pinned_eta": some(random.choice([0, 0.3, 1], count), math.nan, 0.15)}
    if "subchannels" in limits:
        hub = replace(hub, subchannel_hz=round(hub.bandwidth_hz / random.uniform(1, 9)))
    if "noise" in limits:
        extra["snr_bandwidth_hz"] = some(hub.bandwidth_hz * 10 ** random.uniform(-1.3, 0, count))
    if "caps" in limits:
        hertz = hub.bandwidth_hz * random.uniform(0.1, 0.8, count)
        extra["max_bandwidth_hz"] = some(np.maximum(hertz, hub.subchannel_hz or 0))
        extra["max_compute_cps"] = some(hub.compute_cps * random.uniform(0.03, 0.6, count))
    if "priority" in limits:
        extra["priority"] = random.permutation(count) % 3
    return hub, Demand(*columns, **extra)


def rayleigh(snr):
    x = 1 / snr
    return (math.exp(x) * exp1(x) if x < 500 else hyperu(1, 1, x)) / math.log(2)


def link(efficiency, width_hz):
    """A user's rate as a function of its bandwidth."""
    if width_hz == math.inf:
        return lambda hertz: hertz * efficiency
    snr = math.exp(brentq(lambda s: rayleigh(math.exp(s)) - efficiency, -30, 60))
    return lambda hertz: hertz and hertz * rayleigh(snr * width_hz / hertz)


def column(demand, name):
    values = getattr(demand, name)
    return np.full(len(demand.data_bits), math.inf) if values is None else values


def uploads(hub, demand, at_least_s=0.0):
    """The least time for the uploads, no less than `at_least_s`, with bandwidths and rates."""
    hertz, bps = np.zeros((2, len(demand.data_bits)))
    users = np.flatnonzero(demand.data_bits > 1e-3)
    if not len(users):
        return at_least_s, hertz, bps
    if not hub.bandwidth_hz:
        return math.inf, hertz, bps
    data, widths = demand.data_bits[users], column(demand, "snr_bandwidth_hz")
    links = [link(demand.spectral_efficiency[user], widths[user]) for user in users]
    caps = np.minimum(column(demand, "max_bandwidth_hz")[users], hub.bandwidth_hz)
    solve = _on_subchannels if hub.subchannel_hz else _on_one_band
    time_s, hertz[users], bps[users] = solve(hub, data, links, caps, at_least_s)
    return time_s, hertz, bps


def _on_one_band(hub, data, links, caps, at_least_s):
    def needs(time_s):
        return [
            brentq(lambda hertz, f=f, bps=bits / time_s: f(hertz) - bps, 0, cap * 1.001)
            for f, bits, cap in zip(links, data, caps, strict=True)
        ]

    time_s = max(at_least_s, *(data / [f(cap) for f, cap in zip(links, caps, strict=True)]))
    if sum(needs(time_s)) > hub.bandwidth_hz:
        time_s = brentq(lambda t: sum(needs(t)) - hub.bandwidth_hz, time_s, time_s * 99)
    return time_s, needs(time_s), data / time_s


def _on_subchannels(hub, data, links, caps, at_least_s):
    """Each user picks one width, or a mix of widths if users outnumber the subchannels."""
    step = hub.subchannel_hz
    counts = np.arange(hub.bandwidth_hz // step + 1)
    rates = np.array([[f(k * step) for k in counts] for f in links])
    each = np.kron(np.eye(len(data)), np.ones(len(counts)))
    all_counts, scale_s = np.tile(counts, len(data)), max(data / rates[:, 1])
    progress = each * (rates / data[:, None] * scale_s).ravel()
    allowed = [(0, int(k * step <= cap)) for cap in caps for k in counts]
    whole = len(data) <= counts[-1]

    def solve(cost, speeds):
        result = linprog(
            cost,
            np.vstack([np.c_[-progress, np.ones(len(data))], np.r_[all_counts, 0]]),
            np.r_[0 * data, counts[-1]],
            np.c_[each, 0 * data],
            np.ones(len(data)),
            [*allowed, speeds],
            integrality=np.r_[whole + 0 * all_counts, 0],
            options={"mip_rel_gap": 1e-9},
        )
        assert result.success, result.message
        return result.x[:-1].round() if whole else result.x[:-1]

    time_s = max(at_least_s, scale_s / min(progress @ solve(np.r_[0 * all_counts, -1], (0, None))))
    picks = solve(np.r_[all_counts, 0], (scale_s / time_s * (1 - 1e-9), None))
    return time_s, each * all_counts @ picks * step, each * rates.ravel() @ picks


def together(hub, demand, prefer):
    """The optimum for one tier, or None if it has no end. The variables are each η, and T."""
    raw = demand.data_bits + demand.stored_raw_bits
    cycles, saved = demand.cycles_per_bit * raw, (1 - demand.output_ratio) * raw
    bits = raw + demand.stored_output_bits
    caps = np.minimum(column(demand, "max_compute_cps"), hub.compute_cps)
    rows = np.vstack(
        [
            np.r_[cycles, -hub.compute_cps] / 1e9,
            np.r_[-saved, -hub.backhaul_bps] / 1e6,
            np.c_[np.diag(cycles), -caps] / 1e9,
        ]
    )
    limits = np.r_[0, -sum(bits) / 1e6, 0 * raw]
    bounds = [(0, 1) if np.isnan(eta) else (eta, eta) for eta in demand.pinned_eta]
    pipe = linprog(np.r_[0 * raw, 1], rows, limits, bounds=[*bounds, (0, None)])
    if not pipe.success:
        return None
    time_s, hertz, bps = uploads(hub, demand, pipe.x[-1] * (1 + 1e-10))
    if time_s == math.inf:
        return None
    # The other measure breaks ties, as the knapsack's order does.
    cost = rows[0] if prefer == "fewest_cycles" else rows[1] + 1e-5 * rows[0]
    eta = linprog(cost, rows, limits, bounds=[*bounds, (time_s, time_s)]).x[:-1].clip(0, 1)
    return SimpleNamespace(
        latency_s=time_s,
        eta=eta,
        bandwidth_hz=hertz,
        access_bps=bps,
        compute_cps=cycles * eta / time_s,
        backhaul_bps=(bits - saved * eta) / time_s,
    )


def _working_ahead(hub, left, demand, prefer):
    plain = replace(demand, max_compute_cps=None, max_bandwidth_hz=None, snr_bandwidth_hz=None)
    alone = together(replace(hub, subchannel_hz=None), plain, prefer)
    all_cycles = demand.cycles_per_bit * (demand.data_bits + demand.stored_raw_bits) + 1e-9
    most = column(demand, "max_compute_cps") * alone.latency_s / all_cycles
    eta = np.where(np.isnan(demand.pinned_eta), np.minimum(alone.eta, most), demand.pinned_eta)
    _, hertz, bps = uploads(left, demand)
    raw = demand.stored_raw_bits + demand.data_bits * (left.bandwidth_hz > 0)
    cycles = demand.cycles_per_bit * raw * eta
    bits = raw * (1 - eta + demand.output_ratio * eta) + demand.stored_output_bits
    compute = cycles * left.compute_cps / (sum(cycles) or 1)
    return SimpleNamespace(
        latency_s=math.inf,
        eta=eta,
        bandwidth_hz=hertz,
        access_bps=bps,
        compute_cps=np.minimum(compute, column(demand, "max_compute_cps")),
        backhaul_bps=bits * left.backhaul_bps / (sum(bits) or 1),
    )


def _after(demand, plan, span_s):
    received = np.minimum(demand.data_bits, plan.access_bps * span_s)
    raw = demand.stored_raw_bits + received
    computed = np.minimum(plan.eta * raw, plan.compute_cps * span_s / demand.cycles_per_bit)
    output = demand.stored_output_bits + demand.output_ratio * computed - plan.backhaul_bps * span_s
    forwarded = np.clip(-output, 0, (1 - plan.eta) * raw)
    return replace(
        demand,
        data_bits=demand.data_bits - received,
        stored_raw_bits=np.maximum(raw - computed - forwarded, 0),
        stored_output_bits=np.maximum(output, 0),
    )


def _left_by(plan, hub):
    rest = {}
    for key in ("bandwidth_hz", "backhaul_bps", "compute_cps"):
        rest[key] = getattr(hub, key) - sum(getattr(plan, key))
        rest[key] *= rest[key] > 1e-6 * getattr(hub, key)
    if step := hub.subchannel_hz:
        rest["bandwidth_hz"] = math.floor(rest["bandwidth_hz"] / step + 1e-6) * step
    return replace(hub, **{key: abs(amount) for key, amount in rest.items()})


def select(demand, users):
    columns = {k: v[users] for k, v in vars(demand).items() if isinstance(v, np.ndarray)}
    return Demand(**columns)


def tiers(hub, demand, prefer):
    """Each priority's first plan, and the time at which it ends."""
    if step := hub.subchannel_hz:
        hub = replace(hub, bandwidth_hz=hub.bandwidth_hz // step * step)
    work = {p: select(demand, demand.priority == p) for p in sorted(set(demand.priority))[::-1]}
    plans, ends, first, now_s, ended = {}, {}, None, 0.0, math.inf
    while work:
        left = hub
        for level, tier in work.items():
            if level < ended:
                plan = together(left, tier, prefer) or _working_ahead(hub, left, tier, prefer)
                plans[level], ends[level] = plan, now_s + plan.latency_s
            left = _left_by(plans[level], left)
        first = first or dict(plans)
        ended = min(work, key=ends.get)
        span_s, now_s = ends[ended] - now_s, ends[ended]
        work = {p: _after(tier, plans[p], span_s) for p, tier in work.items() if p != ended}
    return first, ends
