"""Report on a store: `study` gathers its data and statistics, and `page` lays them out."""
