"""Channel matrices and power gains."""

from jaxwf.io.channels.reader import fit_slots, read_channels, read_gains

__all__ = ["fit_slots", "read_channels", "read_gains"]
