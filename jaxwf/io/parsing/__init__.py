"""What all readers share: files, arrays, and tables from their cells to the roles of their columns."""
