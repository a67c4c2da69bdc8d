"""Values with their derivatives, and random draws."""
