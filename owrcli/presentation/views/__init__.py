"""Results for people, as headings, lines and tables that a terminal or a page can show."""
