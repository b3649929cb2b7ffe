"""All that it takes to open what earlier releases wrote."""
