"""The suite's results: summed up over seeds, and shown as text, as a page and as JSON."""
