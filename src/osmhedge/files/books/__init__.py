"""Reading and writing books, holdings and lists of hedge options."""
