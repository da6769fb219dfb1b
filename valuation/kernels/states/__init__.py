"""Lives in more than one state. Their payments ignore the market, and are projected once."""
