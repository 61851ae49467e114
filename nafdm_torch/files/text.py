"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from nafdm_torch import checks
from nafdm_torch.errors import InputError
from nafdm_torch.files.safe import check_readable

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(
    path: Path, what: str, fallback: str | None = None, limit: int = checks.MAX_TEXT_BYTES
) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a mark, and unify the line ends.

    Args:
        path: The file.
        what: What to call it in an error.
        fallback: The code page to assume otherwise, where a wrong guess can do no harm.
        limit: The most bytes.
    """
    check_readable(path, what, limit)
    raw = path.read_bytes()
    encoding = next((name for mark, name in MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None:
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(
                f"{path}, line {line}: this is not UTF-8 or UTF-16 text; save the file as UTF-8"
            ) from None
        text = raw.decode(fallback, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\u00a0", " ").replace("\u2212", "-")
