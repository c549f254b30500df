"""Results for people: plots, sentences and the HTML page."""
