"""The largest inputs that the readers accept. Each limit is checked before the memory is allocated.

The limits admit three years of readings at one per second, and keep any single array to a few gigabytes. A
damaged header or a mistyped option then gives an error instead of exhausting the memory.

    What                                          Limit        Checked
    Bytes of a file                               8 GiB        before it is read
    Bytes of an EPW, SURFRAD or JSON file,        1 GiB        before it is parsed
      or of an unpacked workbook
    Bytes of a saved result, once unpacked        8 GiB        from the archive's directory
    Cells and structs of a v5 .mat file, which    1 GiB        from their headers
      are read whole, once unpacked
    Characters in a line                          about 2²⁰    in a first pass that only counts
    Lines or samples                              100 million  in that pass, from an array's header,
                                                               or from a pandas object's length
    Values in an array                            250 million  from its header
    Cells of a sheet, to its last row and column  250 million  before the empty ones are filled in
    Values taken from a table                     250 million  from the count of its lines
    Entries of diagonal matrices made from        250 million  before they are made
      gains, or of channels extended over slots
    Slots, of 8 bytes each                        100 million  once the times are known

Below these limits, time and memory grow in proportion to the input. The command line checks its own, lower
limits before the slots are made.
"""

MAX_FILE_BYTES = 8 * 2**30
MAX_DOCUMENT_BYTES = 2**30  # formats that are parsed whole: an unpacked workbook, EPW, SURFRAD, JSON
MAX_LINE_CHARACTERS = 2**20
MAX_SAMPLES = 100_000_000  # lines of a table, or readings of a harvest trace
MAX_SLOTS = 100_000_000
MAX_VALUES = 250_000_000  # entries of an array, or cells of a table


def check_limit(count: float, limit: int, what: str, remedy: str = "Use a part of the data.") -> None:
    """Raise a `ValueError` if `count` exceeds `limit`. `what` names the things counted, in the plural."""
    if count > limit:
        shown = f"{count:,.0f}" if count < 1e18 else f"{count:.3g}"
        raise ValueError(f"Too many {what}: {shown}, where the limit is {limit:,}. {remedy}")
