"""These functions turn tables and arrays into matplotlib figures. None reads or writes a file."""
