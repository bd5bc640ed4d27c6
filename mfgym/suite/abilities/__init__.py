"""One file for each ability: its three problems, and its handicap."""
