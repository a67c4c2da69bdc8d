"""Reading option chains, in the layouts of their vendors."""
