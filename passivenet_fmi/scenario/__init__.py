"""Files in: scenarios, tables and graphs."""
