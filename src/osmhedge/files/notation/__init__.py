"""How desks and vendors write dates, option symbols and the terms of a position."""
