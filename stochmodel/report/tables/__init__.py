"""Results as pages of tables, and how a page is laid out in a terminal or in Markdown."""
