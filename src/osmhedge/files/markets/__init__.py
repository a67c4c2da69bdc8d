"""Reading and writing a market file and the tables that it names."""
