"""Write the report's sentences."""
