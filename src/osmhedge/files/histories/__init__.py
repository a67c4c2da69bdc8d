"""Reading histories of closing prices, and a day's spots."""
