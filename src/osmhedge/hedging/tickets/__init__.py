"""The parts of a ticket: holdings, the book today, the guard, lots and risk."""
