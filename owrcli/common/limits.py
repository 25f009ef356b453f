"""Sizes far above real use. Input past one of them is refused as soon as it is seen."""

MAX_LINE_BYTES = 1 << 20
MAX_ID_CHARACTERS = 256
MAX_ANCHORS = 1_000
MAX_TAGS = 50_000
# Rows that share one second of `time`. A UWB channel carries a few thousand frames a second.
MAX_ROWS_PER_SECOND = 1_000_000
MAX_RATE_HZ = 1_000
# Unix seconds reach this in the year 5138; Unix milliseconds passed it in 1973.
MAX_TIME_S = 1e11
# A thousand times the Earth's radius would still be a typing mistake.
MAX_LENGTH_M = 1e10
# How late a row's `time` may be: the two seconds of the contract, and some to spare.
MAX_LAG_S = 2.5
# Reading this many whole seconds past a window finds every row of a blink that began in it.
BLINK_MARGIN_S = int(MAX_LAG_S) + 1
# The farthest a radio reaches, with the whole of its own delays on top.
MAX_RANGE_M = 2_000.0
# Different keys in a few megabytes of JSON Lines.
MAX_JSON_KEYS = 2_000
# The XML of a workbook, unpacked: about half a million rows of ranges.
MAX_WORKBOOK_BYTES = 128 << 20
# Times between these are taken for Unix seconds: the years 2001 to 2286.
UNIX_S = (1e9, 1e10)
# The longest time from one round to the next.
MAX_INTERVAL_S = 3_600
# Anchors that are all higher than this were surveyed above sea level.
HIGHEST_ROOF_M = 20.0
