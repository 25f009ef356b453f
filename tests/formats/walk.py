"""One short walk with exact ranges, and each kit's way of printing a round of it."""

import json
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pytest

from tests.support import values

IDS = ["1A2B", "0CA8", "9E10", "D20C"]
ANCHORS_M = np.array([[0, 0, 0.3], [8, 0, 2.6], [8, 6, 0.3], [0, 6, 2.6]])
START_S, ROUNDS = 1_760_000_000, 60
TIME_S = START_S + np.arange(ROUNDS) / 10
_ANGLE = np.arange(ROUNDS) / 8
PATH_M = np.round(np.stack([4 + np.cos(_ANGLE), 3 + np.sin(_ANGLE), 1 + _ANGLE / 50], axis=1), 2)
RANGE_M = np.round(np.linalg.norm(PATH_M[:, None] - ANCHORS_M, axis=2), 2)
ANCHORS = pa.table({"id": IDS} | dict(zip("xyz", ANCHORS_M.T, strict=True)))
RANGES = pa.table({"time": TIME_S.repeat(4), "anchor": IDS * ROUNDS, "range": RANGE_M.ravel()})
FIXES = pa.table({"time": TIME_S} | dict(zip("xyz", PATH_M.T, strict=True)))


def joined(numbers, decimals=2):
    return ",".join(f"{number:.{decimals}f}" for number in numbers)


def assert_the_walks_ranges(table, timed=True):
    assert values(table, "range") == pytest.approx(RANGE_M.ravel(), abs=1e-6)
    since_s = values(table, "time") - values(table, "time")[0]
    assert not timed or since_s == pytest.approx(TIME_S.repeat(4) - START_S, abs=1e-5)


def _each(n):
    return [(k, IDS[k], joined(ANCHORS_M[k]), RANGE_M[n, k]) for k in range(4)]


def _cm(n):
    return [round(100 * range_m) for range_m in RANGE_M[n]]


def les(n):
    heard = " ".join(f"{name}[{place}]={range_m:.2f}" for _, name, place, range_m in _each(n))
    return [f"{heard} le_us=2576 est[{joined(PATH_M[n])},90]"]


def lec(n):
    heard = ",".join(f"AN{k},{name},{place},{range_m:.2f}" for k, name, place, range_m in _each(n))
    return [f"DIST,4,{heard},POS,{joined(PATH_M[n])},90"]


def leaps_lec(n):
    heard = ",".join(f"AN{k},{name},{place},100,{r_m:.2f}" for k, name, place, r_m in _each(n))
    return [f"POS,{joined(PATH_M[n])},90,MEAS,4,{heard}"]


def leaps_les(n):
    heard = " ".join(f"{name}[{place},100]={range_m:.2f}" for _, name, place, range_m in _each(n))
    uptime_us = (100_000 * n - 3_050_000) % 2**32
    return [f"TS={uptime_us} DIFF=9 LE=1 POS[{joined(PATH_M[n])},90] {heard}"]


def dwm3001(n):
    results = [
        {"Addr": f"0x{name.lower()}", "Status": "Ok", "D_cm": cm, "LFoM": 0}
        for name, cm in zip(IDS, _cm(n), strict=True)
    ]
    return [json.dumps({"Block": n, "results": results}, separators=(",", ":"))]


def qm33(n):
    head = f"SESSION_INFO_NTF: {{session_handle=1, sequence_number={n}, block_index={n}, n=4"
    return [head] + [
        f'\r [mac_address=0x{name.lower()}, status="SUCCESS", distance[cm]={cm}, loc_az=6.5]{end}'
        for name, cm, end in zip(IDS, _cm(n), ";;;}", strict=True)
    ]


def trek1000(n):
    ranges = " ".join(f"{10 * cm:08x}" for cm in _cm(n))
    return [
        f"{kind} 0f {ranges} {n:04x} {(250 + n) % 256:02x} {clock:08x} t7:0"
        for kind, clock in (("mc", 5_000 + 100 * n), ("mr", 0x40424042))
    ]


def trek_clone(n):
    ranges = " ".join([*(f"{10 * cm:08x}" for cm in _cm(n)), *["ffffffff"] * 4])
    return [f"mc 00 {ranges} {n:04x} {n:02x} {5_000 + 100 * n:08x} a0:0 22be"]


def trek_clone_of_four(n):
    return [trek_clone(n)[0].replace(" ffffffff", "")]


def trek_pc(n):
    at = clock(n, "T:%H%M%S%f:")
    ranges = [f"{at}RR:7:{k}:{10 * cm - 40}:{10 * cm}:{n}:{n + 9}" for k, cm in enumerate(_cm(n))]
    return [*ranges, f"{at}LE:7:{n}:{n}:[{joined(PATH_M[n])}]:1:2:3:4", f"{at}TS:7 avx:1 r95:0.1"]


def mauwb(n, tail="ancid:(0,1,2,3,-1,-1,-1,-1)"):
    ranges = joined([*_cm(n), 0, 0, 0, 0], 0)
    return [f"AT+RANGE=tid:0,mask:0F,seq:{(250 + n) % 256},range:({ranges}),{tail}"]


def old_mauwb(n):
    return mauwb(n, f"rssi:({joined([-70] * 8)})")


def arduino(n):
    return [
        f"from: {name.lstrip('0')}\t Range: {range_m:.2f} m\t RX power: -70.00 dBm"
        for _, name, _, range_m in _each(n)
    ]


def listener(n):
    return [f"POS,0,4A21,{joined(PATH_M[n])},57,x0D"]


def gateway(n):
    message = {"position": dict(zip("xyz", PATH_M[n], strict=True)), "superFrameNumber": n}
    return f"dwm/node/4a21/uplink/location {json.dumps(message, indent=4)}".split("\n")


def pozyx(n):
    place = dict(zip("xyz", np.rint(1000 * PATH_M[n]), strict=True))
    own = {"tagId": "7", "timestamp": TIME_S[n], "success": True, "data": {"coordinates": place}}
    return [json.dumps([own])]


def sewio(n):
    streams = [
        {"id": f"pos{axis}", "current_value": f" {value_m}", "at": clock(n, "%Y-%m-%d %H:%M:%S.%f")}
        for axis, value_m in zip("ZYX", PATH_M[n, ::-1], strict=True)
    ]
    return [json.dumps({"body": {"id": "18", "datastreams": streams}})]


def clock(n, style):
    """`%f` is milliseconds, and `%s` Unix seconds."""
    style = style.replace("%f", f"{n % 10}00").replace("%s", str(START_S + n // 10))
    return datetime.fromtimestamp(START_S + n // 10, UTC).strftime(style)


def capture(kit, style="[%Y-%m-%d %H:%M:%S.%f] ", rounds=range(ROUNDS)):
    return "".join(f"{clock(n, style)}{line}\n" for n in rounds for line in kit(n))
