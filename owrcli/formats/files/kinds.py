"""Name a file that owr cannot read for what it is, and say what to do with it."""

import re

import numpy as np

from owrcli.errors import OwrError

_EXPORT = "Export its table as CSV"
_UNPACK = "Unpack it, and give the file inside"
# Each kind's first bytes, its name and the remedy.
_KINDS = (
    (rb"MATLAB \d", "a MATLAB file", "In MATLAB, save each table with writetable or writematrix"),
    (rb"\x89HDF\r\n", "an HDF5 file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", "Save it with numpy.savetxt"),
    (rb"\x80[\x02-\x05][\x95\](}c]", "a Python pickle", _EXPORT),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", "Save it as Parquet"),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb"\xd0\xcf\x11\xe0", "an old or locked Excel workbook", "Save it as .xlsx or CSV"),
    (rb"(?s)PK\x03\x04.{26}mimetype", "an OpenDocument workbook", "Save it as .xlsx or CSV"),
    (rb"PK\x03\x04", "a zip archive", _UNPACK),
    (rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar", "an archive", _UNPACK),
    (rb"%PDF-", "a PDF document", "Give the table that it was made from"),
    (rb"\x89PNG|\xff\xd8\xff", "a picture", "A plan of the floor goes to owr report --floor-plan"),
    (rb"ULog\x01", "a PX4 flight log", "Convert it with ulog2csv"),
    (
        rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n(?s:.{4})\x4d\x3c",
        "a packet capture",
        "Export its fields as CSV, as tshark -T fields does",
    ),
)
# A tenth of random bytes are control codes. A noisy serial line leaves far fewer in its text.
_BINARY_SHARE = 0.05
# For speed, only the start of a file is searched for them.
_BYTES_TO_JUDGE = 1 << 16
_CONTROL_CODES = [code for code in range(32) if code not in b"\a\b\t\n\v\f\r\x1a\x1b"]
# A power cut leaves long runs of zeros in a file that is text.
_PADDING = rb"\0{32,}"
# How the tables that owr calibrate prints for people begin, and how its JSON does.
_CALIBRATION_TABLES = rb"Verdict\s+The\s+delays\s+of\s"
_CALIBRATION_JSON = rb'\{\s*"version":\s*\d+,\s*"radio":\s*\{[^}]*\},\s*"reference":'
# The example that both messages about a calibration end with.
_PIPE = (
    "owr calibrate LOG --anchors FILE -o - | owr locate LOG --anchors FILE --calibration - "
    "| owr report --truth FILE"
)


def refuse_calibration(file: str, head: bytes) -> None:
    """Refuse a calibration that is given where a table belongs."""
    if re.match(_CALIBRATION_JSON, head):
        raise OwrError(
            f"{file} holds a calibration, not a table. Give it to --calibration, as in: {_PIPE}"
        )


def refuse_known_kind(file: str, head: bytes) -> None:
    """Refuse a file whose first bytes show it to be of a kind that owr does not read."""
    if re.match(_CALIBRATION_TABLES, head):
        raise OwrError(
            f"{file} holds the tables that owr calibrate prints for people to read. With -o it "
            f"writes the calibration itself, and the commands join up like this: {_PIPE}"
        )
    for start, kind, remedy in _KINDS:
        if re.match(start, head):
            raise OwrError(f"{file} is {kind}, which owr does not read. {remedy}.")


def refuse_binary(file: str, data: bytes) -> None:
    """Refuse data that have too many control codes to be text."""
    sample = np.frombuffer(re.sub(_PADDING, b"", data[:_BYTES_TO_JUDGE]), np.uint8)
    control_codes = np.bincount(sample, minlength=256)[_CONTROL_CODES].sum()
    if control_codes > _BINARY_SHARE * len(sample):
        raise OwrError(
            f"{file} is binary data, such as a raw serial capture, which owr does not read. "
            "Decode it to text with the kit's own tool, or check the terminal's baud rate."
        )
