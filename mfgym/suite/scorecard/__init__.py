"""The suite's results: statistics and findings, shown as text, as a page and for a paper."""
