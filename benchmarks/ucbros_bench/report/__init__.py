"""From finished runs to what people read: statistics, tables, figures and `report.html`."""
