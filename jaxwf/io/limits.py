"""The largest inputs that the readers accept. Each is checked before the memory for it is taken."""

MAX_FILE_BYTES = 8 * 2**30
MAX_DOCUMENT_BYTES = 2**30  # formats that are parsed whole: an unpacked workbook, EPW, SURFRAD, JSON
MAX_LINE_CHARACTERS = 2**20
MAX_SAMPLES = 100_000_000
MAX_SLOTS = 100_000_000
MAX_VALUES = 250_000_000


def check_limit(count: float, limit: int, what: str, remedy: str = "Use a part of the data.") -> None:
    if count > limit:
        shown = f"{count:,.0f}" if count < 1e18 else f"{count:.3g}"
        raise ValueError(f"Too many {what}: {shown}, where the limit is {limit:,}. {remedy}")
