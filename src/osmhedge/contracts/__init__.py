"""What a trade pays and when: products, payoffs, and the rule that settles an event."""
