"""How many shares and options each strategy holds."""
