"""One stream: its MMSE by quadrature, and the tables that make it fast."""
