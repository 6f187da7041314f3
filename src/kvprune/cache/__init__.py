"""Where kept tokens live: slots, budgets, saving."""
