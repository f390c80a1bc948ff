"""Files out: results, tables, the report and the SSP archive."""
