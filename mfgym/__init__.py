"""Mean-field coupled LQG environments whose best achievable cost is known."""
