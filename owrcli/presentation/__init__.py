"""Results for people: tables, pictures and the page."""
